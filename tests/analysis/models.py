"""Models whose answers are known."""

import desim


class Noisy(desim.Model):
    """``x`` is normal about ``mean``; ``own`` of its noise is shared with no other."""

    mean: float = 10.0
    sd: float = 2.0
    own: float = 0.0

    def run(self, env, streams):
        shared = streams["shared"].normal(0, self.sd, 4)
        own = streams[f"own {self.mean}"].normal(0, self.own)
        path = self.mean + own + shared[: 1 + streams.replication % 4]
        return {"x": path[0], "path": path}


class Listed(desim.Model):
    values: tuple

    def run(self, env, streams):
        return {"x": self.values[streams.replication % len(self.values)]}
