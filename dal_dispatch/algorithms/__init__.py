"""The update rules, on arrays: dal, acdal and admm."""
