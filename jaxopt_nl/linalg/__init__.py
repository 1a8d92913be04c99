"""Factorizations and Krylov methods: arrays and operators in, arrays out."""
