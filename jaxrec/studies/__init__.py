"""Work made of many designs: scenarios and their comparison."""
