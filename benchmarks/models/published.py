"""The settings and results of the papers' runs."""

# For IVPF and then LVPF: r0, c0 and ratio of a legible run, its iterations, and his final f.
PRASAD = {
    "hs45_product": [(0.001, 0.05, 20, 8, 1.0005), (0.01, 0.1, 100, 8, 1.001)],
    "hs16_rosenbrock": [(0.1, 0.3, 100, 17, 0.25), (0.01, 0.02, 20, 17, 0.25)],
    "hs20_rosenbrock": [(0.001, 0.003, 100, 8, 38.2), (0.01, 0.003, 100, 8, 38.196)],
    "hs31_quadratic": [(0.01, 0.05, 50, 7, 5.999), (0.01, 0.005, 50, 8, 6.005)],
    "hs41_product": [(0.001, 0.002, 20, 7, 1.926), (0.01, 0.01, 50, 8, 1.926)],
    "rosen_suzuki": [(0.01, 0.01, 50, 7, -43.9981), (0.1, 0.1, 100, 8, -43.9926)],
    "hs22_parabola": [(0.01, 0.1, 20, 7, 0.9998), (0.01, 0.1, 100, "?", 1.00008)],
}
# Degree by degree, for even and then odd degrees: c0, r0, and the published gradient counts.
AL_BAYATI = {
    "bilinear_half_disc": [(0.05, 0.01, [500, 500, 18, 17, 17]), (0.5, 0.01, [500] * 4)],
    "hs22_parabola": [(0.05, 0.8, [500] * 5), (0.05, 0.01, [500, 500, 16, 4])],
    "ellipse_projection": [(0.02, 0.01, [500, 5, 3, 3, 2]), (0.2, 0.01, [500] * 4)],
    "min_norm_inequality": [(0.02, 0.01, [500, 500, 2, 2, 2]), (0.02, 0.01, [500] * 4)],
    "min_norm_equality": [(0.05, 0.01, [500] * 5), (0.02, 0.01, [500] * 4)],
}
