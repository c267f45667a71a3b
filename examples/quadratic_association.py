"""An association of your own: a U shape, in which both low and high values of the marker are dangerous."""

import ltrc_pp as lp

ASSOCIATIONS = {"square": lambda value: value**2}

if __name__ == "__main__":
    visits, subjects = lp.datasets.load_pbc("years")
    model = lp.JointModel(
        longitudinal="log(bili) ~ years + (1 + years | id)",
        survival="Surv(exit, event) ~ value(bili) + square(bili) + age_at_entry",
        visits=visits,
        subjects=subjects,
        time="years",
        associations=ASSOCIATIONS,
    )
    print(model.fit())
