"""``Measurement`` to result: check the request, plan, run a method, and judge the answer."""
