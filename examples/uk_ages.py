import sys
from pathlib import Path

import stochepi as se

uk = Path(sys.argv[1], "contacts/United_Kingdom")  # The argument is the data folder.
prem, layers = uk / "contact_matrices/prem_2021", ("home", "school", "work", "community")
mixing = {layer: prem / f"contacts_matrix_{layer}.csv" for layer in layers}
age = {"sizes": uk / "demographic/age_distribution.csv", "mixing": mixing}
model = se.load(Path(__file__).with_suffix(".toml")).replace(strata={"age": age})
model = se.policies.vaccination(model, 3e5, priority="oldest", uptake=0.9, efficacy=0.8, start="2020-12-08")
runs = se.simulate(model, method="chain-binomial", record=["deaths"], runs=200, seed=1)
runs.plot("deaths", by="age", every=7, path="uk_ages.png")
both = se.sweep(model, {"vaccine_doses": [0, 3e5]}, method="chain-binomial", record=["D"], runs=200, seed=1)
print("Deaths averted:", both.difference(both.total("D")[..., -1], {"vaccine_doses": 3e5}).iloc[0], sep="\n")
