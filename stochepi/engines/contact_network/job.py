"""The arguments of the contact-network kernel."""

from stochepi.compiler.native.structs import Floats, Indices, Ints, Labels
from stochepi.engines.shared.job import Job


class ContactNetworkJob(Job):
    """People are grouped in buckets of similar strength: the total weight of those exposed to them."""

    people: int
    route_starts: Ints  # (column, source)
    contacts_term: Labels  # (transition, term): whether the hazard reads it
    # For each event, its first group of compartments that exchange people; for each group, its first member.
    event_groups: Ints
    group_starts: Ints
    group_members: Ints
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
    most_contact: Floats  # the largest sum of anyone's weights
    buckets: int
    bucket_of: Labels
    bucket_strength: Floats
    named: Labels  # each person's starting compartment, or -1 if left to chance
    named_differ: int  # whether there are such for each run
    logs_everyone: int  # at the start, rather than those outside the fullest compartment
    saves_people: int
    saved_people: Labels  # (run, person), with -1 for those who have left
    status: Labels
    order: Indices
    position: Indices
    borders: Ints  # (bucket, compartment's rank): where that group starts in `order`
    members: Floats
    strengths: Floats  # for each compartment, the sum of its members' bucket strengths
    multiplier_low: Floats
    multiplier_high: Floats
    push: Floats  # for each column
    tree: Floats
    height: Floats
    is_pulled: Ints
    any_pulled: Ints
    contact: Floats
    history: Floats  # rows of run, person, state, transition, source, time
    history_room: int
