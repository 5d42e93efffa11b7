"""How each kind of model is reported: its statistics, its predictions and its words."""
