"""A small PyTorch network learns to share out a budget, through a layer that keeps its limits."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import torch

import proxform as pf


def main(steps=150):
    torch.manual_seed(0)
    shares, scores = cp.Variable(6), cp.Parameter(6)
    rules = [cp.sum(shares) == 1, shares >= 0, shares <= 0.45]
    allot = pf.Layer(cp.Problem(cp.Minimize(cp.sum_squares(shares - scores)), rules), [scores], [shares])

    # The choices to imitate depend on the features in a way that the network is not told.
    features = torch.randn(256, 4)
    (choices,) = allot(0.4 * torch.sin(features @ torch.randn(4, 6) / 2))
    network = torch.nn.Sequential(torch.nn.Linear(4, 32), torch.nn.Tanh(), torch.nn.Linear(32, 6))
    optimiser, losses = torch.optim.Adam(network.parameters(), lr=0.01), []
    for _ in range(steps):
        batch = torch.randint(256, (32,))
        (predicted,) = allot(network(features[batch]))
        loss = (predicted - choices[batch]).square().sum(dim=1).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    print(f"the loss fell from {losses[0]:.4f} to {np.mean(losses[-5:]):.4f}")
    return losses


def draw(losses):
    figure, axis = plt.subplots(figsize=(6, 3), layout="constrained")
    axis.semilogy(losses)
    axis.set(xlabel="training step", ylabel="squared error of the shares")
    return figure


if __name__ == "__main__":
    main()
