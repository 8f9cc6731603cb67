"""The kernel for individuals who drift: a Kalman filter for each, whose parameters are learned by Fisher scoring."""
