"""Networks: the forms that users hold, their match to the data's rows, and distances."""
