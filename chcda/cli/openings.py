"""How the help of each command opens: with examples, and with the options that its user needs first."""

from typing import NamedTuple


class Opening(NamedTuple):
    """The start of one command's help."""

    examples: tuple[str, ...]  # what follows "chcda COMMAND"
    sections: dict[str, tuple[str, ...]]  # options by heading. The others follow in the groups of their declarations


_MATERIAL = ("epsilon", "kappa", "wells", "barrier", "free_energy", "mobility")
_DOMAIN = ("mesh", "mesh_n", "mesh_length")
_RESULTS = {"The results": ("output", "overwrite", "restart")}
_SENSORS = ("sensors_grid", "sensors", "sensors_noise", "observations_every", "nudge_omega")

OPENINGS = {
    "run": Opening(
        ("-initial 0.1*noise -ts_max_time 0.1 -output out", "-observations readings.csv -output out"),
        {
            "The domain": _DOMAIN,
            "The material": _MATERIAL,
            "Two-phase flow": ("viscosity", "density", "drag", "gravity"),
            "The start and the end": ("initial", "ts_max_time"),
            "Readings to nudge toward": ("observations", "nudge_omega"),
            **_RESULTS,
        },
    ),
    "twin": Opening(
        ("-sensors_grid 8 -sensors_noise 0.05 -output out",),
        {
            "The sensors": _SENSORS,
            "The start and the end": ("truth_initial", "initial", "ts_max_time"),
            "A model error": ("truth_NAME",),
            **_RESULTS,
        },
    ),
    "sweep": Opening(
        ("-sensors_grid 4,8,16 -nudge_omega 100,400 -output out",),
        {"What to vary": ("sensors_grid", "nudge_omega", "seeds"), **_RESULTS},
    ),
    "design": Opening(
        ("-mesh disc.msh -epsilon 0.04 -output out", "-sensors_grid 8 -epsilon 0.04 -output out"),
        {
            "The sensors": ("sensors_count", "sensors", "sensors_grid", "nudge_omega"),
            "The domain": _DOMAIN,
            "The material": _MATERIAL,
            "The results": ("output", "overwrite"),
        },
    ),
    "estimate": Opening(
        ("-observations readings.csv -estimate epsilon,mobility -epsilon 0.03 -output out",),
        {
            "The readings": ("observations", "observations_columns", "observations_map", "sensors"),
            "What to fit": ("estimate", "estimate_spinup"),
            "The material, with the first guesses": _MATERIAL,
            "The domain": _DOMAIN,
            **_RESULTS,
        },
    ),
    "learn": Opening(
        ("-observations movie.tif -observations_pixel 0.25 -observations_dt 2 -output out",),
        {
            "The movie": ("observations", "observations_channel", "observations_slice"),
            "Its scale and times": ("observations_pixel", "observations_dt", "observations_times", "observations_map"),
            "The sample's shape": ("observations_mask", "learn_edges"),
            "Held-out frames, and the forecast": ("learn_until", "ts_max_time", "output_times"),
            "Faults of the images": (
                "observations_drift",
                "observations_bleaching",
                "observations_flat",
                "observations_dark",
                "learn_optics",
            ),
            "Walls and sources that are known": ("contact_angle", "wall_energy", "wall_flux", "source"),
            "The results": ("output", "kappa", "overwrite", "restart"),
            "A table of readings, in the place of a movie": ("observations_columns", "sensors", "mesh_length"),
            "The mesh of a forecast past the last frame": ("mesh", "mesh_n", "mesh_periodic", "dm_refine"),
            "Rarely needed": ("observations_frames", "observations_missing", "seed"),
            "Other names": ("learn_drift", "learn_bleaching", "learn_dark"),
        },
    ),
    "verify": Opening(
        ("-verify_study space,time -verify_dimension 2 -output out",),
        {"What to verify": ("verify_study", "verify_dimension", "verify_steps", "scheme", "ts_type", "solver")},
    ),
    "plot": Opening(("out", "out -export_file figure.pdf"), {"Options": ("export_file", "output")}),
    "export": Opening(
        ("out -export_file movie.gif",),
        {"What to write": ("export_file", "export_field", "export_pixels", "export_slice", "overwrite", "output")},
    ),
}
