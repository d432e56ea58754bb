"""Policies for a real platform: how they learn, what they show, and whether their loops are stable."""
