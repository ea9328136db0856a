"""The slabs' compiled loops. They import only numerics and each other, so no other edit recompiles them."""
