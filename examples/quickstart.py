"""Does bilirubin predict death in primary biliary cirrhosis? A joint model on the age scale, where all enter late."""

import ltrc_pp as lp

visits, subjects = lp.datasets.load_pbc("age")
model = lp.JointModel(
    longitudinal="log(bili) ~ I(age - entry) + (1 + I(age - entry) | id)",
    survival="Surv(entry, exit, event) ~ value(bili) + trt + male",
    visits=visits,
    subjects=subjects,
    time="age",
)
print(model.fit())
