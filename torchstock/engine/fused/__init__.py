"""The fused back end: the whole inner problem of the Laplace approximation as machine code, for the CPU.

A number here is a vector with one lane for each member of a tile. `emitter` writes such arithmetic as LLVM's text,
`functions`, `special`, `operations` and `terms` turn the terms' derivative programs into it, and `skyline` and `kernel`
are the solver. `machine` compiles and keeps the code, and `problem` lays out a model's tables for it and calls it.

`flows` and `flow_kernel` use the same compiler for one operation of the models that are structured by length.
"""
