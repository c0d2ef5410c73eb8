"""Surrogates of whole models: GMM, GGMM and D-GGMM."""
