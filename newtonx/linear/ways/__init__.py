"""The three ways to a step: products only, a dense Jacobian, and the sparse extended system; and the choice by cost."""
