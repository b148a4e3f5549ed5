"""Kernels: functions of one population's counts by age, which the engine maps over many."""
