"""How many steps of a fit must wait for each other? python benchmarks/steps.py FILE COLUMN

A GPU runs the lanes of a step side by side, but a loop's steps one after the other. This adds up,
over all calls of all compiled programs in one default fit, the lengths of their scans, with nested
ones multiplied. The turns of a `while` are counted as they run.
"""

import sys
from collections import Counter

import jax
from jax.extend.core import jaxprs_in_params

import jaxlangevin as jl
from jaxlangevin._base.programs import Program

LIMIT = 159_000
STEPS, CALLS, KNOWN = Counter(), Counter(), {}


def depth(jaxpr):
    total = 0
    for equation in jaxpr.eqns:
        inner = [depth(own) for own in jaxprs_in_params(equation.params)]
        if equation.primitive.name == "scan":
            total += equation.params["length"] * max(1, *inner)
        elif equation.primitive.name != "while":
            total += max(inner, default=0)
    return total


def counted(program, *arguments, call=Program.__call__):
    shapes = str([getattr(leaf, "shape", leaf) for leaf in jax.tree.leaves(arguments)])
    if (key := (program.name, shapes)) not in KNOWN:
        KNOWN[key] = depth(program.jitted.trace(*arguments).jaxpr.jaxpr)
    STEPS[program.name] += KNOWN[key]
    CALLS[program.name] += 1
    return call(program, *arguments)


def counted_while(condition, body, first, loop=jax.lax.while_loop):
    steps, name = max(depth(jax.make_jaxpr(body)(first).jaxpr), 1), f"while {body.__name__}"

    def turn(state):
        jax.debug.callback(lambda: (STEPS.update({name: steps}), CALLS.update([name]))[0])
        return body(state)

    return loop(condition, turn, first)


def main():
    Program.__call__, jax.lax.while_loop = counted, counted_while
    jl.fit(jl.read(*sys.argv[1:3]), progress=False)
    for name, steps in STEPS.most_common():
        print(f"{name}: {steps:,} steps in {CALLS[name]} calls")
    print(f"in all: {STEPS.total():,} (limit {LIMIT:,})")
    return int(STEPS.total() > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
