import numpy as np

from fde.numerics.iterate import Anderson


def test_a_linear_fixed_point_is_found_though_plain_iteration_diverges():
    matrix, shift = np.array([[2.0, 1, 0], [0, -3, 1], [1, 0, 0.5]]), np.array([1.0, 2, 3])
    x, accelerate = np.zeros(3), Anderson()
    for _ in range(5):
        x = accelerate(x, matrix @ x + shift - x)
    np.testing.assert_allclose(x, np.linalg.solve(np.eye(3) - matrix, shift), rtol=1e-9)


def test_entries_of_unlike_sizes_converge_together():
    scale = np.array([[1e-12], [1e12]])
    x, accelerate = scale * np.array([[0.0, 0.2], [1, 2]]), Anderson()
    for _ in range(25):
        x = accelerate(x, scale * np.cos(x / scale) - x, scale)
    np.testing.assert_allclose(x / scale, 0.7390851332151607, rtol=1e-10)  # the root of cos x = x
