"""Reasons to doubt a posterior or its model, whichever method ran."""
