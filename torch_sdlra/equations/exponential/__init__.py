"""The exact flows of an equation's linear part."""
