"""The D-GGMM as a process: a graph network, a CVAE and an LSTM that generate departures."""
