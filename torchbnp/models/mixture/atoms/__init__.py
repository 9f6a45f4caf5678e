"""The draws of a fitted mixture's components. A fit holds one kind, and leaves to it whatever depends on the kind."""
