"""From a graph to code: instructions in order, on slots and buffers."""
