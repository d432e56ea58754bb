"""`myopic`: s = 0, which makes the present cost least, whatever becomes of opinions."""

from jaxrec.synthesis.methods.feedforward import Feedforward


class Myopic(Feedforward):
    name = "myopic"
    myopic = True
