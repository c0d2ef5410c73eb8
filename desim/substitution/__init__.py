"""Recording a part of a model, and running a stand-in in its place."""
