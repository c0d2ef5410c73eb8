"""An office whose clerks take fixed times, with many ways to keep its results.

Only the arrivals are random. So a replay must give exactly the original's outputs.
"""

import collections
import dataclasses
import enum
import types

import numpy as np
import pandas as pd
import simpy

import desim

TALLY = []
Stamp = collections.namedtuple("Stamp", "number wait")


class Kind(enum.Enum):
    LETTER, PARCEL = 1, 2


@dataclasses.dataclass
class Receipt:
    wait: float
    kind: Kind
    left: float = 0.0


class Books:
    served = 0  # kept on the class

    def __init__(self, count):
        self.waits, self.late, self.warm, self.rows, self.receipts = [], [], [], [], []
        self.queues, self.found, self.finished, self.minutes = [], [], [], []
        self.by_kind, self.counts = collections.defaultdict(list), {}
        self.by_number, self.array = {}, np.zeros(count)
        self.site = types.SimpleNamespace(total=0.0, longest=0.0, inside=0, slow=0)
        self.grown, self.seen = np.array([]), set()
        self.cells = pd.DataFrame({"wait": np.full(count, np.nan), "stay": np.nan})
        self.lines = pd.DataFrame(columns=["number", "wait"])
        self.joined = pd.DataFrame()


class Customer:
    def __init__(self, number, kind):
        self.number, self.kind = number, kind


def keep_lists(books, customer, wait, now):
    books.waits.append(wait)
    TALLY.append((customer.number, wait))
    if wait > 0:
        books.late.append(wait)
    if now > 20:
        books.warm.append(wait)
    books.by_kind[customer.kind].append(wait)
    books.minutes.append(round(wait * 60, 2))
    books.rows.append({"who": customer, "stamp": Stamp(customer.number, wait)})
    books.grown = np.append(books.grown, wait)


def keep_counts(books, customer, wait, now):
    Books.served += 1
    books.site.total += wait
    books.site.longest = max(books.site.longest, wait)
    books.site.slow += wait > 1
    books.counts[customer.kind] = books.counts.get(customer.kind, 0) + 1
    books.by_number[customer.number] = {"wait": wait}
    books.array[customer.number] = wait


def keep_frames(books, customer, wait, now):
    books.cells.at[customer.number, "wait"] = wait
    books.lines.loc[len(books.lines)] = [customer.number, wait]
    books.joined = pd.concat([books.joined, pd.DataFrame({"wait": [wait]})])


class Office(desim.Model):
    habit: str = "lists"
    count: int = 60
    gap: float = 1.0
    clerks: int = 1

    def serve(self, env, customer, clerk, stamp, books):
        came, found = env.now, len(clerk.queue)
        books.site.inside += 1
        with clerk.request() as turn:
            yield turn
            wait = env.now - came
            books.queues.append(len(clerk.queue))
            books.receipts.append(receipt := Receipt(wait, customer.kind))
            if self.habit == "waits":
                books.waits.append(wait)
            elif self.habit == "lists":
                keep_lists(books, customer, wait, env.now)
            elif self.habit == "counts":
                keep_counts(books, customer, wait, env.now)
            elif self.habit == "frames":
                keep_frames(books, customer, wait, env.now)
            elif self.habit == "set":
                books.seen.add(wait)
            yield env.timeout(0.8)
        with stamp.request() as turn:
            yield turn
            yield env.timeout(0.25)
        receipt.left = env.now
        books.site.inside -= 1
        books.found.append(found)
        books.finished.append(customer)
        if self.habit == "counts":
            books.by_number[customer.number]["stay"] = env.now - came
        elif self.habit == "frames":
            books.cells.loc[customer.number, "stay"] = env.now - came

    def run(self, env, streams):
        clerk, stamp = simpy.Resource(env, self.clerks), simpy.Resource(env)
        books, stays, polls, rng = Books(self.count), [], [], streams["door"]
        TALLY.clear()
        Books.served = 0

        def visit(customer):
            came = env.now
            yield from self.serve(env, customer, clerk, stamp, books)
            stays.append(env.now - came)

        def door():
            for number in range(self.count):
                yield env.timeout(rng.exponential(self.gap))
                env.process(visit(Customer(number, Kind(1 + (rng.random() < 0.4)))))

        def monitor():
            while True:
                yield env.timeout(0.7)
                polls.append([len(clerk.queue), clerk.count, books.site.inside])

        env.process(door())
        env.process(monitor())
        env.run(until=self.count * self.gap)
        return {"stays": stays, "polls": np.ravel(polls), **results(books, self.habit)}


def results(books, habit):
    found = {
        "queues": books.queues,
        "found": books.found,
        "finished": [customer.number for customer in books.finished],
        "receipts": [r.left + r.wait * r.kind.value for r in books.receipts],
    }
    if habit == "waits":
        found["waits"] = books.waits
    elif habit == "lists":
        found |= {
            n: getattr(books, n) for n in ("waits", "late", "warm", "minutes", "grown")
        }
        found["tally"] = [number * wait for number, wait in TALLY]
        found["parcels"] = books.by_kind[Kind.PARCEL]
        found["rows"] = [r["who"].number + r["stamp"].wait for r in books.rows]
    elif habit == "counts":
        found |= vars(books.site) | {"served": Books.served, "array": books.array}
        found["parcels"] = books.counts[Kind.PARCEL]
        found["by number"] = [n * sum(r.values()) for n, r in books.by_number.items()]
    elif habit == "frames":
        found["cells"] = books.cells.fillna(-1).to_numpy().ravel()
        found["lines"] = (books.lines.number * books.lines.wait).to_numpy(float)
        found["joined"] = books.joined.wait.to_numpy()
    elif habit == "set":
        found["distinct"] = len(books.seen)
    return found
