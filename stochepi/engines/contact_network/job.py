"""The arguments of the contact-network kernel."""

from stochepi.compiler.native.structs import Floats, Indices, Ints, Labels
from stochepi.engines.shared.job import Job


class ContactNetworkJob(Job):
    """People are grouped in buckets of similar strength: the total weight of those exposed to them."""

    people: int
    targets: Ints  # each transition's; COMPARTMENTS stands for leaving the population
    contacted: Ints
    contacts_state: Ints  # (transition, state): whether the hazard has contact with it
    # Person to those exposed to them.
    in_start: Ints
    in_index: Indices
    in_running: Floats  # running sums of weights
    is_unweighted: int
    strength_unit: float
    # Person to those whom they are exposed to.
    out_start: Ints
    out_index: Indices
    out_weight: Floats
    contact_range: Floats  # 0 for each term, then the largest possible contact for each
    buckets: int
    bucket_of: Labels
    bucket_strength: Floats
    named: Labels  # each person's starting compartment, or -1 if left to chance; with `resumes`, for each run
    saves_people: int
    saved_people: Labels  # (run, person), with -1 for those who have left
    status: Labels
    order: Indices
    position: Indices
    borders: Ints  # (bucket, compartment): where that group starts in `order`
    members: Floats
    strengths: Floats  # for each compartment, the sum of its members' bucket strengths
    channel_low: Floats
    channel_high: Floats
    channel_sums: Floats
    is_pulled: Ints
    contact: Floats
    history: Floats  # rows of run, person, state, transition, source, time
    history_room: int
