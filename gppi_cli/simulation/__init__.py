"""Agents who follow the policy of a solution, and the audit of a solution by them."""
