"""The conditional VAE with an LSTM that NIM and the D-GGMM share."""
