"""Problems with planted answers: how to draw them, solve them and judge the result."""
