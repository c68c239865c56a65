"""The parts of a program that run inside XLA: fused kernels, host callbacks and the compiled Newton loop."""
