"""What is estimated: the target, and each unit's X and Z under any assignment."""
