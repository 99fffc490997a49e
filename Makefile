# Short forms of `python tasks.py NAME`, which needs no make.
PYTHON ?= python3
TASKS := demo test lint notebooks docs wheels

.PHONY: $(TASKS)
$(TASKS):
	@$(PYTHON) tasks.py $@
