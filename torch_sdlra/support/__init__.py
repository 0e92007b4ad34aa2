"""What every layer needs: checks, errors, caches, the memory guard and attached derivatives."""
