"""The modes of PyTorch, the time, and the calls of users' functions, as a step must treat them."""
