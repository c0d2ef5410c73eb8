"""The conditional VAE with an LSTM, which generates sequences."""
