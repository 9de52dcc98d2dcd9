"""Flows whose answers are known, solved by the real command with no numerical option."""
