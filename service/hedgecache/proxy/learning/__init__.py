"""Lifetimes that grow, for pages whose origin states none."""
