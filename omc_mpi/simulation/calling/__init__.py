"""Loading the user's model, and giving its functions one calling convention."""
