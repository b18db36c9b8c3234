"""Reading a table of simulations, and seeing that it suits the model.

A refusal here begins in lower case, since `opening` puts the table's name first.
"""
