"""The paper's lifted-sum identities, written out as it prints them, and our clusters against them."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxrec
from jaxrec.linalg.sparse import DenseMatrix
from jaxrec.structure.layout import layout_of
from jaxrec.synthesis.inequalities.program import Point, build_program
from jaxrec.synthesis.methods.registry import METHODS

TOPICS = 2
SIZES = [3, 1, 2, 2, 1, 2]  # the last block has no edge to another
COVERS = ["edges", "neighborhoods", "central", "explicit"]


def sym(matrix):
    return matrix + matrix.T


def diag(*blocks):
    return scipy.linalg.block_diag(*blocks)


def random_structure(rng, cover, mask):
    labels = rng.permutation(np.repeat(np.arange(len(SIZES)), SIZES))
    n, isolated = len(labels), labels == len(SIZES) - 1
    graph = rng.uniform(0.2, 1, (n, n)) * (rng.random((n, n)) < 0.2) * (isolated[:, None] == isolated)
    np.fill_diagonal(graph, 0)
    problem = jaxrec.Problem(graph, coupling=[[0.9, -0.1], [-0.6, 0.4]], groups=labels)
    if mask == "explicit":
        mask = [pair for pair in itertools.permutations(range(len(SIZES) - 1), 2) if rng.random() < 0.2]
    if cover == "explicit":
        pairs = jaxrec.Structure(problem, mask=mask).clusters
        cover = [sorted({*pair, int(rng.integers(len(SIZES)))}) for pair in pairs]
    return problem, jaxrec.Structure(problem, mask=mask, clusters=cover)


class Printed:
    """Random X, Y, Z, W0, β and θ on a structure, and the paper's matrices of them."""

    def __init__(self, rng, problem, structure):
        reduced, blocks = problem.reduced(), range(len(SIZES))
        self.A, self.Q, self.R = (matrix.to_scipy().toarray() for matrix in (reduced.A, reduced.Q, reduced.R))
        self.block_of = np.repeat(structure.blocks.index, TOPICS)
        self.E = [np.eye(problem.states)[:, self.block_of == a] for a in blocks]
        self.clusters = structure.clusters
        mask = structure.mask.indicator().toarray()
        self.Y = rng.normal(size=self.A.shape) * mask[np.ix_(self.block_of, self.block_of)]
        self.X, self.Z_Q, self.Z_R, self.W0 = (self.random_block_diagonal(rng) for _ in range(4))
        edges = [
            (a, b)
            for a, b in itertools.combinations(blocks, 2)
            if mask[a, b] or mask[b, a] or self.block(self.A, a, b).any() or self.block(self.A, b, a).any()
        ]
        self.beta = {(ell, a): w for a in blocks for ell, w in self.random_shares(rng, {a})}
        self.theta = {(ell, *edge): w for edge in edges for ell, w in self.random_shares(rng, set(edge))}

    def random_block_diagonal(self, rng):
        factors = [E @ rng.normal(size=(E.shape[1],) * 2) for E in self.E]
        return sum(factor @ factor.T for factor in factors) + np.eye(len(self.A))

    def random_shares(self, rng, blocks):
        holders = [ell for ell, cluster in enumerate(self.clusters) if blocks <= set(cluster)]
        assert holders
        return zip(holders, rng.dirichlet(np.ones(len(holders))), strict=True)

    def block(self, matrix, a, b):
        return self.E[a].T @ matrix @ self.E[b]

    def selector(self, ell):
        return np.hstack([self.E[a] for a in self.clusters[ell]])

    def stacked(self, matrix, ell):
        return diag(*(self.block(matrix, a, a) for a in self.clusters[ell]))

    def with_beta(self, matrix, ell):
        return diag(*(self.beta[ell, a] * self.block(matrix, a, a) for a in self.clusters[ell]))

    def local(self, matrix, ell):
        def weight(a, b):
            return self.beta[ell, a] if a == b else self.theta.get((ell, min(a, b), max(a, b)), 0)

        cluster = self.clusters[ell]
        return np.block([[weight(a, b) * self.block(matrix, a, b) for b in cluster] for a in cluster])

    def lyapunov(self, ell, Y):
        return sym(self.local(self.A, ell) @ self.stacked(self.X, ell) - self.local(Y, ell))

    def L(self, ell, Y):
        X, Q_inverse, R_inverse = (
            self.with_beta(matrix, ell) for matrix in (self.X, np.linalg.inv(self.Q), np.linalg.inv(self.R))
        )
        Y_ell, zero = self.local(Y, ell), np.zeros_like(X)
        return np.block(
            [[self.lyapunov(ell, Y), X, Y_ell.T], [X, -Q_inverse, zero], [Y_ell, zero, -R_inverse]]
        )

    def N(self, ell):
        return self.lyapunov(ell, self.Y) + self.with_beta(self.W0, ell)

    def output(self, ell):
        root_Q, root_R = self.with_beta(root(self.Q), ell), self.stacked(root(self.R), ell)
        C1, D12 = np.vstack([root_Q, 0 * root_Q]), np.vstack([0 * root_R, root_R])
        M = C1 @ self.stacked(self.X, ell) - D12 @ self.local(self.Y, ell)
        Z = diag(self.with_beta(self.Z_Q, ell), self.with_beta(self.Z_R, ell))
        return np.block([[Z, M], [M.T, self.with_beta(self.X, ell)]])

    def lifted_sum(self, local, copies):
        lifts = [diag(*[self.selector(ell)] * copies) for ell in range(len(self.clusters))]
        return sum(lift @ local(ell) @ lift.T for ell, lift in enumerate(lifts))


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values) @ vectors.T


def draw(seed, cover, mask):
    """The graph depends on the seed alone, so that JAX compiles one reduction for each seed."""
    rng = np.random.default_rng(seed)
    problem, structure = random_structure(rng, cover, mask)
    return problem, structure, Printed(rng, problem, structure)


@pytest.mark.parametrize("mask", ["neighbors", "own", "explicit"])
@pytest.mark.parametrize("cover", COVERS)
@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))]
)
def test_local_matrices_add_up_to_the_central_ones(seed, cover, mask):
    *_, p = draw(seed, cover, mask)
    lyapunov, zero = sym(p.A @ p.X - p.Y), np.zeros_like(p.A)
    L = np.block([[lyapunov, p.X, p.Y.T], [p.X, -np.linalg.inv(p.Q), zero], [p.Y, zero, -np.linalg.inv(p.R)]])
    M = np.vstack([root(p.Q), zero]) @ p.X - np.vstack([zero, root(p.R)]) @ p.Y
    output = np.block([[diag(p.Z_Q, p.Z_R), M], [M.T, p.X]])
    assert_allclose(p.lifted_sum(lambda ell: p.L(ell, p.Y), 3), L, atol=1e-11)
    assert_allclose(p.lifted_sum(p.N, 1), lyapunov + p.W0, atol=1e-11)
    assert_allclose(p.lifted_sum(p.output, 3), output, atol=1e-11)


@pytest.mark.parametrize("kind", ["dissipativity", "h2"])
@pytest.mark.parametrize(
    "cover", ["explicit", *(pytest.param(cover, marks=pytest.mark.slow) for cover in COVERS[:3])]
)
def test_our_clusters_are_the_printed_ones(cover, kind):
    problem, structure, p = draw(0, cover, "explicit")
    weights = jaxrec.Weights.given(structure, *([w[key] for key in sorted(w)] for w in (p.beta, p.theta)))
    excitation = DenseMatrix(p.W0, TOPICS)
    program = build_program(problem, layout_of(structure), weights, METHODS[kind].inequality, excitation)
    subsets = structure.subsets
    for clusters, members, agents in zip(program.batches, subsets.batches, subsets.nodes, strict=True):
        states = (agents[:, :, None] * TOPICS + np.arange(TOPICS)).reshape(len(agents), -1)
        picks = (states[:, :, None] == np.arange(problem.states)).astype(float)
        point = Point(picks @ p.X @ picks.mT, picks @ p.Y @ picks.mT if kind == "h2" else None)
        slacks = jax.jit(type(clusters).slack)(clusters, point) - clusters.padding
        for ell, pick, weight, slack in zip(
            members, picks, np.asarray(clusters.weight), np.asarray(slacks), strict=True
        ):
            order = pick @ p.selector(ell)
            assert_allclose(weight * (pick @ p.A @ pick.T), order @ p.local(p.A, ell) @ order.T, atol=1e-12)
            if kind == "h2":
                printed = p.N(ell)
            else:
                L, d = p.L(ell, np.linalg.inv(p.R)), order.shape[1]
                printed = L[:d, :d] - L[:d, d:] @ np.linalg.solve(L[d:, d:], L[d:, :d])
            assert_allclose(slack, -order @ printed @ order.T, atol=1e-10)
