"""Goals in plain words, and what each one demands of a peer's hierarchy."""

import re
from dataclasses import dataclass

from p2pstore.errors import InvalidError
from p2pstore.lab.topology.values import shown

_MAX_CHARACTERS = 300
_NUMBERS = {
    word: number
    for number, word in enumerate(
        re.findall(r"\w+", "zero one two three four five six seven eight nine ten eleven twelve")
    )
} | {"no": 0, "a": 1, "an": 1, "any": 1}
_FILLER = re.compile(
    r"\b(surviv(e|es|ing)|tolerate|los(e|ing|t)|(the )?(loss|failure)(es|s)?( of)?|whole|entire"
    r"|single|dead|failed|more|up to|at once|at the same time|together|either|else|other)\b"
)
_LOSS = re.compile(
    rf"(?:any )?(?P<count>[0-9]{{1,3}}|{'|'.join(_NUMBERS)}) "
    r"(?:(?P<sites>site|peer)s?(?: anywhere)?"
    r"|(?:disk|drive|member)s?"
    r"(?: anywhere| (?P<every>(?:at|in) (?:every|each) site|per site|everywhere)"
    r"| (?P<one>(?:at|in) (?:any one|any|one|a) site))?"
    r"(?: (?P<alone>alone|locally)| (?P<help>with help))?)"
)
_FORMS = (
    "write 'any N sites', 'N disks anywhere', 'N disks anywhere with help' or 'N disks at one "
    "site', joined by 'and' (at once) or 'or' (one at a time)"
)


@dataclass(frozen=True)
class Goal:
    """Every site loses `alone` disks, while `sites` are gone or one site loses `helped` disks."""

    sites: int = 0
    alone: int = 0
    helped: int = 0
    anywhere: int = 0
    """So many disks in all. It follows from `alone` and `helped`, and is kept only to be told."""
    min_k: int = 1

    @property
    def d0(self) -> int:
        """Where each disk is a member, every site mends at least one alone."""
        return max(1, self.alone)

    def d1(self, disks: int) -> int:
        return disks if self.sites else min(self.helped, disks)

    def __str__(self) -> str:
        parts = [f"every site mends {_disks(self.d0)} alone"]
        if self.sites:
            lost = "any one site" if self.sites == 1 else "any two sites"
            parts.append(f"at the same time {lost} can be lost whole")
        elif self.helped > self.d0:
            parts.append(f"at the same time any one site mends {_disks(self.helped)} with help")
        covers = f". That covers any {_disks(self.anywhere)} in the network" * (self.anywhere > 1)
        holds = f". Every site has a k of {self.min_k} or more" * (self.min_k > 1)
        return ", and ".join(parts) + covers + holds


def parse_goal(text: str) -> Goal:
    if len(text) > _MAX_CHARACTERS:
        raise InvalidError(f"the goal is above {_MAX_CHARACTERS} characters: {_FORMS}")
    plain = " ".join(_FILLER.sub(" ", text.casefold().strip().rstrip(".")).split())
    plain = re.sub(r" ?, ?(?=alone|locally|with help|or\b)", " ", plain)
    goals = [_at_once(part) for part in re.split(r"\bor\b", plain)]
    goal = _strongest(goals)
    if goal == Goal():
        raise InvalidError(f"the goal names nothing to survive: {_FORMS}")
    return goal


def _at_once(text: str) -> Goal:
    clauses = [part.strip() for part in re.split(r"\band\b|\bplus\b|[,+&]", text)]
    losses = [_loss(clause) for clause in clauses if clause]
    if not losses:
        raise InvalidError(f"the goal, or one side of an 'or' in it, is empty: {_FORMS}")
    if len(losses) > 1 and any(loss.anywhere for loss in losses):
        raise InvalidError(
            "'anywhere with help' cannot be promised at the same time as another loss: "
            "leave out 'with help', or join the two by 'or'"
        )
    if sum(bool(loss.sites or loss.helped) for loss in losses) > 1:
        raise InvalidError(
            "the goal has two sites that need help at once: ask for 'any two sites', "
            "or join the two by 'or'"
        )
    if sum(bool(loss.alone) for loss in losses) > 1:
        raise InvalidError("the goal counts lost disks twice: add them up into one number")
    return _strongest(losses)


def _loss(clause: str) -> Goal:
    match = _LOSS.fullmatch(clause)
    if not match or (match["every"] and match["help"]):
        raise InvalidError(f"the goal's words {shown(clause)} are not understood: {_FORMS}")
    count = _NUMBERS[match["count"]] if match["count"] in _NUMBERS else int(match["count"])
    if match["sites"]:
        if count > 2:
            raise InvalidError(
                f"the goal is {count} sites at once, and no more than two can be planned for"
            )
        return Goal(sites=count)
    if match["one"] and not match["alone"]:
        return Goal(helped=count)
    if match["help"]:
        # However the disks fall, only one site can lose more than half of them.
        return Goal(alone=count // 2, helped=count, anywhere=count)
    return Goal(alone=count)


def _strongest(goals: list[Goal]) -> Goal:
    return Goal(
        max(goal.sites for goal in goals),
        max(goal.alone for goal in goals),
        max(goal.helped for goal in goals),
        max(goal.anywhere for goal in goals),
    )


def _disks(count: int) -> str:
    return f"{count} lost disk{'s' * (count != 1)}"
