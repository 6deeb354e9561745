"""The parts of `survey_table`: its coordinates, what it says, and its picture."""
