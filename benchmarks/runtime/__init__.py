"""Overhead and scaling."""
