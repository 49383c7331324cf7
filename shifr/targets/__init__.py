"""Targets: the distributions that particles approximate."""

from shifr.targets.annealed import Annealed
from shifr.targets.base import Minibatched
from shifr.targets.gaussian_process import GaussianProcess
from shifr.targets.gaussians import CorrelatedGaussian, Gaussian, GaussianMixture
from shifr.targets.inverse import InverseProblem
from shifr.targets.network import NeuralNetwork
from shifr.targets.torch_module import TorchModule

__all__ = [
    "Annealed",
    "CorrelatedGaussian",
    "Gaussian",
    "GaussianMixture",
    "GaussianProcess",
    "InverseProblem",
    "Minibatched",
    "NeuralNetwork",
    "TorchModule",
]
