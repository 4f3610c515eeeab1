"""What was measured: tables, clocks, the Run, and the evidence that an estimator draws from it.

`reader` takes each table through these steps, once and in this order:

    open the file        files, then decoding and delimited, or workbooks, or frames
    find blocks          blocks: each table's title, header and end
    reshape              reshape: time down the rows, whichever way the file has it, as a `table.Table`
    select               selection: the block, the column and the rows of each series
    read cells           columns and cells for the values, timing and stamps for the times, into an `extracts.Extract`
    place in time        clock, with zones and window: one t = 0 for all the run's tables
    join                 assembly and joining: one series from several tables, into a `run.Run`

The first three are shared by all the runs in a file, which `listing` and `discovery` find. `pooling` and `cautions`
warn of what was read without fault and still looks wrong. `follow` and `growth` read files that are still being
written. `evidence` and `samples` weigh a Run for the estimators.
"""
