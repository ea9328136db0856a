"""The classes in which users state a population. Each describes itself as a `Structure`."""
