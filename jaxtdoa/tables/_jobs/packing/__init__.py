"""A checked table, packed into the `Model` and the arrays that the library takes."""
