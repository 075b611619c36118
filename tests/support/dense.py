"""The Laplace approximation by brute force: a dense Hessian of any joint density."""

import math

import torch


def dense_laplace(joint, start):
    """L, the mode and H, for a function of one flat vector."""
    states = start.detach().flatten().clone()
    for _ in range(50):
        hessian = torch.autograd.functional.hessian(joint, states, vectorize=True)
        step = torch.linalg.solve(hessian, torch.autograd.functional.jacobian(joint, states))
        if step.abs().max() < 1e-11:
            return joint(states) + torch.logdet(hessian) / 2 - len(states) * math.log(2 * math.pi) / 2, states, hessian
        states = states - step
    raise AssertionError("Newton's method did not converge")


def normal(residual, covariance):
    return (residual @ torch.linalg.solve(covariance, residual) + torch.logdet(2 * math.pi * covariance)) / 2


def finite_differences(model, step=1e-5):
    """The gradient of a single member's objective."""
    size = model.theta.values.shape[1]
    batch = model.select([0] * (2 * size))
    shifts = step * torch.eye(size, dtype=torch.float64)
    batch.theta.values.data += torch.cat([shifts, -shifts])
    above, below = batch().detach().chunk(2)
    return (above - below) / (2 * step)


def gradient_of(model):
    model.zero_grad()
    model().sum().backward()
    return model.theta.values.grad
