"""Each paper's main experiments. `docs/papers.md` says which settings a paper leaves open."""

from __future__ import annotations

from ax_manifold.benchmark.papers.contenders import CEP_READINGS, REMBOS
from ax_manifold.benchmark.papers.trials import Case

REFERENCES = ("auto", "random_search")


def _gabo() -> list[Case]:
    methods = ("gabo", "gabo_paper", "euclidean_bo", *REFERENCES)
    on_spd = (*methods, "cholesky_bo")
    return [
        *(Case(f"ackley_s{dim}", methods, 85, 5, 100) for dim in (2, 3, 4)),
        *(Case(name, on_spd, 305, 5, 30) for name in ("ackley_spd2", "bimodal_spd2")),
        Case("panda_orientation", methods, 85, 5, 30, is_regret=False),
        *(
            Case(name, on_spd, 85, 5, 15, is_regret=False)
            for name in ("panda_compliance", "panda_torque")
        ),
    ]


def _ebo() -> list[Case]:
    methods = ("ebo", "ebo_paper", "ebo_paper_kernel", "ebo_paper_acquisition", *REFERENCES)
    return [
        Case("frechet_s2", (*methods, "gradient_descent"), 25, 5, 15),
        Case("grassmann_2_3", (*methods, "nelder_mead"), 46, 6, 15),
        Case("diffusion_mean", methods, 40, 5, 15),
    ]


def _hd_gabo() -> list[Case]:
    methods = ("hd_gabo", "hd_gabo_paper", "euclidean_bo", "sir_bo", *REFERENCES)
    on_sphere = (*methods, "gabo_paper", "dropout_bo", "sphere_rembo")
    # This paper gives SPD matrices the log-Euclidean metric, as our `gabo` does.
    on_spd = (
        *(*methods, "gabo"),
        *("cholesky_bo", "cholesky_dropout_bo", "cholesky_sir_bo", "cholesky_rembo"),
    )
    # Our departures are taken apart on the two cases where the paper claims the lead.
    sphere_variants = ("hd_gabo_paper_kernel", "hd_gabo_paper_search", "hd_gabo_no_escape")
    spd_variants = ("hd_gabo_appendix", "hd_gabo_approximate")
    return [
        Case("rosenbrock_s50", on_sphere, 305, 5, 15, latent_size=6),
        Case("ackley_s50", on_sphere, 305, 5, 15, latent_size=6),
        Case("sines_s50", (*on_sphere, *sphere_variants), 305, 5, 15, latent_size=6),
        Case("rosenbrock_spd10", on_spd, 305, 5, 15, latent_size=3),
        Case("styblinski_spd10", (*on_spd, *spd_variants), 305, 5, 15, latent_size=3),
        Case("sines_spd10", on_spd, 305, 5, 15, latent_size=3),
    ]


def _rembo() -> list[Case]:
    methods = (*REMBOS, "additive_ensemble", *REFERENCES)
    latent_sizes = {
        **{"branin_25": 2, "branin_100": 2, "giunta_80": 2},
        **{"hartmann6_50": 6, "hartmann6_200": 6, "cola": 6, "borehole_50": 8, "levy_80": 10},
    }
    return [
        Case(name, methods, 100 if size == 2 else 250, 10 * size, 25, size)
        for name, size in latent_sizes.items()
    ]


def _cep() -> list[Case]:
    embeddings = ("cep_rembo", "cep_hesbo", "rembo_phi_y", "hesbo", "alebo", *REFERENCES, "center")
    methods = (*embeddings, "vanilla_bo", "saasbo", *CEP_READINGS)
    return [
        *(Case("holder_100", methods, 50, size, 50, size) for size in (2, 5, 10)),
        *(
            Case(name, methods, 50, size, 50, size)
            for name in ("central_griewank_100", "weighted_griewank_100")
            for size in (2, 5, 20)
        ),
        Case("holder_100", (*embeddings, "vanilla_bo"), 50, 2, 50, 2, noise=1.0),
        Case("hartmann6_1000", embeddings, 50, 6, 15, 6),
        Case("weighted_griewank_1000", embeddings, 50, 5, 15, 5),
        *(
            Case(name, (*embeddings, "vanilla_bo"), 500, size, 15, size, is_regret=False)
            for name in ("lunar_lander", "robot_pushing", "rover")
            for size in (2, 5)
        ),
    ]


PAPERS = {"gabo": _gabo(), "ebo": _ebo(), "hd_gabo": _hd_gabo(), "rembo": _rembo(), "cep": _cep()}
