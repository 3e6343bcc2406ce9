"""Agents who follow the policy of a stored result."""
