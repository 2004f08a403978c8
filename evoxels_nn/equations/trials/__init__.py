"""Runs a user's hooks on trial, to learn what their class does not declare."""
