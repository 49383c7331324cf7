"""Targets: the distributions that particles approximate."""

from shifr.targets.annealed import Annealed
from shifr.targets.base import Minibatched
from shifr.targets.gaussian_process import GaussianProcess
from shifr.targets.gaussians import CorrelatedGaussian, Gaussian, GaussianMixture
from shifr.targets.network import NeuralNetwork

__all__ = [
    "Annealed",
    "CorrelatedGaussian",
    "Gaussian",
    "GaussianMixture",
    "GaussianProcess",
    "Minibatched",
    "NeuralNetwork",
]
