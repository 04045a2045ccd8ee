"""Small random mod files, each from a seed.

They mix scopes, conditions, loops, arrays, procedures, tables and ions with each way of moving a state. Every value
stays finite and every LOCAL is set before it is read, so NEURON's answer is defined. No condition tests a state, since
the time at which it turned would depend on the step.
"""

import random
from typing import NamedTuple

VOLTAGES = (-131.7, -63.3, -40.37, -11.9, 23.1, 140.3)  # mV, of the clamps. The outer two lie beyond every TABLE
IONS = 10  # files whose seeds differ by less than this use different ions, and so can share a cell
KINDS = ("derivative", "procedure", "breakpoint", "breakpoint_alone", "kinetic", "pool", "range_step", "solve_in_else")
_ASSIGNED = ["a", "b", "c"]
_ENTRIES = ["row[0]", "row[1]", "row[2]"]
_FUNCTIONS = [
    "sin({})",
    "cos({})",
    "tanh({})",
    "atan({})",
    "erf({})",
    "fabs({})",
    "exp(sin({}))",
    "sqrt(1 + fabs({}))",
    "log(2 + cos({}))",
    "log10(3 + sin({}))",
    "tan(sin({}))",
    "asin(0.9*sin({}))",
    "acos(0.9*cos({}))",
    "sinh(sin({}))",
    "cosh(cos({}))",
    "floor(0.377 + {})",
    "ceil(0.377 + {})",
    "fmod(0.377 + {}, 0.713)",
]
_PAIRS = [
    "{} + {}",
    "{} - {}",
    "({})*({})",
    "{} - {}*0.5",
    "({})/(1.5 + cos({}))",
    "-sin({})^2 + {}",
    "(1.5 + sin({}))^cos({})",
    "pow(2, sin({} + {}))",
    "atan2(0.123 + {}, 0.321 + {})",
]


class ModFile(NamedTuple):
    name: str
    text: str
    states: list[str]
    current: str | None  # the RANGE variable that holds it


class _Scope(NamedTuple):
    """What statements may use."""

    values: list[str]  # of a size near 1
    targets: list[str]
    voltage: str | None
    indices: tuple[str, ...] = ()  # of the loops, which run from 0 to 2 at most


class _Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.seed = seed
        self.is_voltage_exact = False  # which it is not in a TABLE, nor in BREAKPOINT, which also runs at v + 0.001
        self.functions = []  # those that may be called, with the number of their arguments

    def number(self, low=-2, high=2):
        return f"{self.random.uniform(low, high):.3f}"

    def leaf(self, scope):
        choices = [f"({self.number()})", *self.random.choices(scope.values, k=3)]
        if scope.voltage:
            choices += [f"({scope.voltage} + {self.number(0, 60)})/{self.number(40, 90)}"] * 2
        for index in scope.indices:
            choices += [f"{index}/2", f"row[{index}]"] if "row[0]" in scope.values else [f"{index}/2"]
        return self.random.choice(choices)

    def expression(self, scope, depth=2):
        roll = self.random.random()
        if depth == 0 or roll < 0.2:
            return self.leaf(scope)
        if roll < 0.45:
            return self.random.choice(_FUNCTIONS).format(self.expression(scope, depth - 1))
        if roll < 0.55 and self.functions:
            name, count = self.random.choice(self.functions)
            return f"{name}({', '.join(self.expression(scope, depth - 1) for _ in range(count))})"
        if roll < 0.6:
            return f"({self.condition(scope, 0)})"
        return self.random.choice(_PAIRS).format(self.expression(scope, depth - 1), self.expression(scope, depth - 1))

    def comparison(self, scope):
        sign = self.random.choice(["<", "<=", ">", ">="])
        if scope.voltage and self.random.random() < 0.6:
            return f"{scope.voltage} {sign} {self.number(-90, 40)}5"
        return f"{self.leaf(scope)} {sign} {self.number(-1, 1)}5"

    def condition(self, scope, depth=1):
        roll, equals = self.random.random(), self.random.choice(["==", "!="])
        if roll < 0.25 and depth:
            sign = self.random.choice(["&&", "||"])
            return f"{self.condition(scope, depth - 1)} {sign} {self.condition(scope, depth)}"
        if roll < 0.33:
            return f"!({self.comparison(scope)})"
        if roll < 0.41:
            return f"({self.comparison(scope)}) {equals} {self.random.choice('01')}"
        if roll < 0.45:
            return f"{self.comparison(scope)} {equals} {self.comparison(scope)}"
        if roll < 0.52 and scope.voltage and self.is_voltage_exact:
            return f"{scope.voltage} {equals} {self.random.choice(VOLTAGES[1:-1])}"
        if roll < 0.6 and scope.indices:
            return f"{self.random.choice(scope.indices)} {equals} 1"
        return self.comparison(scope)

    def assignment(self, scope):
        target = self.random.choice(scope.targets)
        if scope.indices and "row[0]" in scope.targets and self.random.random() < 0.5:
            target = self.random.choice(["row[{}]", "row[N - 1 - {}]", "row[({} + 1)/2]"]).format(scope.indices[-1])
        return f"{target} = {self.expression(scope)}"

    def block(self, scope, depth):
        """A pair of braces, whose LOCAL may hide any name from outside."""
        lines = []
        if self.random.random() < 0.5:
            name = self.random.choice([name for name in [*scope.values, "w"] if name.isidentifier()])
            others = [each for each in scope.values if each != name]
            lines = [f"LOCAL {name}", f"{name} = {self.expression(scope._replace(values=others), 1)}"]
            scope = scope._replace(values=[*others, name, name], targets=[*scope.targets, name])
        lines += self.statements(scope, depth - 1, self.random.randint(1, 2))
        return "{\n" + "\n".join(lines) + "\n}"

    def statement(self, scope, depth):
        roll = self.random.random()
        if depth <= 0 or roll < 0.3:
            return self.assignment(scope)
        if roll < 0.55:
            text = f"if ({self.condition(scope)}) {self.block(scope, depth)}"
            if self.random.random() < 0.3:
                text += f" else if ({self.condition(scope)}) {self.block(scope, depth)}"
            return text + (f" else {self.block(scope, depth)}" if self.random.random() < 0.5 else "")
        if roll < 0.7:
            test = f"mark {self.random.choice(['==', '!='])} {self.random.choice('02')}"
            return (
                f"if (1) {{ LOCAL mark\nmark = 0\nif ({self.condition(scope)}) {{ mark = 2 }}\n"
                f"if ({test}) {self.block(scope, depth)} }}"
            )
        if roll < 0.88:
            index = self.random.choice("jk")
            bounds = self.random.choice(["0 TO 1", "1 TO N - 1", "0 TO 2 BY 2", "0 TO turns", "1 TO N/2", "2 TO 1"])
            return f"FROM {index} = {bounds} {self.block(scope._replace(indices=(*scope.indices, index)), depth)}"
        if roll < 0.93:
            body = f"{self.assignment(scope)}\nleft = left - 1"
            return f"if (1) {{ LOCAL left\nleft = turns\nWHILE (left > 0) {{\n{body}\n}} }}"
        return f"blend({self.leaf(scope)})" if "a" in scope.targets else self.assignment(scope)

    def statements(self, scope, depth, count):
        return [self.statement(scope, depth) for _ in range(count)]

    def table(self, names, low, high, argument):
        """Return a TABLE or nothing, and a term that makes sure that a coarse one differs from its formula."""
        roll = self.random.random()
        if roll < 0.55:
            return "", ""
        line = f"TABLE {names} DEPEND p, q FROM {low} TO {high} WITH"
        if roll < 0.85:
            return f"{line} 20000", ""
        return f"{line} {self.random.randint(3, 9)}", f" + 3*sin({argument})"

    def function(self, name):
        arguments = ["x", "y"][: self.random.randint(1, 2)]
        scope = _Scope([*arguments, "p", "q"], [], None)
        table, wiggle = self.table("", self.number(-1, -0.2), self.number(0.2, 1), "17*x")
        if len(arguments) > 1:
            table = wiggle = ""
        lines = ["LOCAL z", table, f"z = {self.expression(scope)}"]
        lines += self.statements(_Scope([*scope.values, "z"], ["z"], None), 1, self.random.randint(0, 1))
        lines.append(f"{name} = sin(z){wiggle}")
        self.functions.append((name, len(arguments)))
        return f"FUNCTION {name}({', '.join(arguments)}) {{\n" + "\n".join(lines) + "\n}"

    def rates(self, kind):
        """A PROCEDURE that sets a, b, c and the array, and from them `goal` and `pace`."""
        voltage = self.random.choice(["v", "u"])
        scope = _Scope(["p", "q", "r", "celsius/10"], [], voltage)
        everything = "a, b, c, row, goal, pace"
        table, wiggle = self.table(everything, self.number(-120, -70), self.number(30, 110), f"{voltage}/3")
        self.is_voltage_exact = not table and kind != "breakpoint"
        lines = [table, *(f"{name} = {self.expression(scope, 1)}" for name in _ASSIGNED)]
        lines += [f"{name} = {self.leaf(scope)}" for name in _ENTRIES]
        scope = _Scope(scope.values + _ASSIGNED + _ENTRIES, _ASSIGNED + _ENTRIES, voltage)
        lines += self.statements(scope, 2, self.random.randint(1, 3))
        lines += [f"goal = sin(a + row[0]/2 - row[2]/3){wiggle}", f"pace = 5 + cos(b - c/2 + row[1]/3){wiggle}"]
        self.is_voltage_exact = False
        return f"PROCEDURE rates({voltage}) {{\n" + "\n".join(lines) + "\n}"

    def hand_step(self):
        return self.random.choice(["m = m + dt*pace*(goal - m)/4", "m = goal + (m - goal)*exp(-dt*pace/4)"])

    def dynamics(self, kind, ion):
        """Return the states, the start of BREAKPOINT, the end of INITIAL, and the block that is solved."""
        method = self.random.choice(["cnexp", "derivimplicit", "euler"])
        derivative = "DERIVATIVE move {\nrates(v)\nm' = (goal - m)*pace/4\n"
        if kind == "derivative":
            second = self.random.choice(["h' = m - h", "if (a > 0.1005) { h' = 1 - h } else { h' = -m*h/3 }"])
            second = second if method == "cnexp" else "h' = m - h"  # the others need one equation for a state
            return ["m", "h"], f"SOLVE move METHOD {method}", "h = goal", f"{derivative}{second}\n}}"
        if kind == "solve_in_else":
            return ["m"], "if (v > -20) { m = m } else { SOLVE move METHOD cnexp }", "", derivative + "}"
        if kind in ("procedure", "range_step"):
            return ["m"], "SOLVE move", "", f"PROCEDURE move() {{\nrates(v)\n{self.hand_step()}\n}}"
        if kind == "kinetic":
            total = self.random.choice(["CONSERVE m + h + s = 1", ""])
            block = f"KINETIC move {{\nrates(v)\n~ m <-> h (pace/4, goal*goal/4)\n~ h <-> s (0.7, pace/9)\n{total}\n}}"
            return ["m", "h", "s"], "SOLVE move METHOD sparse", "m = 0.5\nh = 0.3\ns = 0.2", block
        if kind == "pool":
            inflow = f"{ion}i' = (1 - {ion}i)/2 + m*m/(1 + {ion}o)\n}}"
            return ["m", f"{ion}i"], f"SOLVE move METHOD {method}", f"{ion}i = 0.6", derivative + inflow
        return ["m"], f"rates(v)\n{self.hand_step()}", "", ""

    def write(self):
        name, ion, kind = f"gen{self.seed}", f"ion{'abcdefghij'[self.seed % IONS]}", self.random.choice(KINDS)
        routines = [self.function(f"f{n}") for n in range(self.random.randint(0, 2))]
        routines += ["PROCEDURE blend(b) {\nb = b/2\na = sin(a + b)\n}", self.rates(kind)]
        states, solving, starting, solved = self.dynamics(kind, ion)

        interface, declared, current, passing = "NONSPECIFIC_CURRENT i", "i", "i", "i = 0.001*m*(v + 80)/50"
        if kind == "breakpoint_alone":
            interface, declared, current, passing = "", "", None, ""
        elif kind == "pool":
            interface += f" USEION {ion} READ {ion}o WRITE {ion}i VALENCE 1"
            declared += f" {ion}o"
            passing += f"*{ion}i"
        elif self.random.random() < 0.5:
            interface = f"USEION {ion} READ e{ion}, {ion}o WRITE i{ion} VALENCE 1 RANGE i{ion}, {ion}o"
            declared, current = f"i{ion} e{ion} {ion}o", f"i{ion}"
            passing = f"i{ion} = 0.001*m*{ion}o*(v - e{ion})/50"
        if passing:
            passing += f" + 0.001*sin({self.expression(_Scope(['a', 'p', 'r'], [], 'v'), 1)})*m"
        if kind == "range_step":
            interface, declared = interface + " RANGE m", declared + " m"
        start = self.random.choice(["m = goal/2", "m = 0.25", ""])  # or else it is the parameter m0, or 0
        if kind == "range_step" and not start:  # NEURON would leave it where the last run did
            start = "m = 0"
        parameters = " ".join(f"{each} = {self.number()}" for each in ["p", "q", "r"])
        parameters += self.random.choice(["", " m0 = 0.4"])
        lines = [
            "DEFINE N 3",
            f"NEURON {{ SUFFIX {name} {interface} RANGE r, a, b, c, row, goal, pace }}",
            f"PARAMETER {{ {parameters} turns = {self.random.choice(['0', '1', '1.7', '2'])} }}",
            f"ASSIGNED {{ v celsius dt a b c row[N] goal pace {declared} }}",
            "" if kind == "range_step" else f"STATE {{ {' '.join(states)} }}",
            f"INITIAL {{\nrates(v)\n{start}\n{starting}\n}}",
            f"BREAKPOINT {{\n{solving}\n{passing}\n}}",
            solved,
            *routines,
        ]
        return ModFile(name, "\n".join(line for line in lines if line) + "\n", states, current)


def random_mod_file(seed):
    return _Writer(seed).write()
