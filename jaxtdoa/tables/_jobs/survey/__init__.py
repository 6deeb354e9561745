"""The parts of `survey_table`: its coordinates, its messages and its picture."""
