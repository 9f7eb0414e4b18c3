"""For `init`: what question a table poses, judged from the names and the values of its columns."""
