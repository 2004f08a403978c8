"""One small experiment, in the layouts in which instruments export it.

Each maps its file's name to the text, the column of volts, and the column that is the time.
"""

SECONDS = [0, 30, 90, 240]
VOLTS = [3.91, 3.84, 3.79, 3.72]
STEPS = [1, 1, 2, 2]
IN_STEP = [0, 30, 0, 150]
ROWS = list(zip(range(1, 5), SECONDS, VOLTS, STEPS, IN_STEP, strict=True))


def clock(seconds, hour=0):
    return f"{hour:02}:{seconds // 60:02}:{seconds % 60:02}"


def lines(row):
    return "".join(row(*values) + "\n" for values in ROWS)


SETTINGS = "".join(
    f"{name:20}{first:20}{second:20}\n"
    for name, first, second in [
        ("Ns", "0", "1"),
        ("ctrl_type", "Rest", "CC"),
        *((f"lim{k}_value", "120.000", "4.200") for k in range(30)),
    ]
)
BIOLOGIC = f'EC-Lab ASCII FILE\nNb header lines : 39\n\nComments : a 2" cell, 25 °C\n\n{SETTINGS}\n'
GAMRY = (
    "EXPLAIN\nTAG\tCHRONOP\nDATE\tLABEL\t3/5/2024\tDate\nCONDIT\tTWOPARAM\tF\t15\t0\tTime(s)\n"
    "OCVCURVE\tTABLE\t2\n\tPt\tT\tVf\n\t#\ts\tV vs. Ref.\n\t0\t0.5\t4.0\n\t1\t1\t4.1\n"
    "EOC\tQUANT\t4.1\tOpen Circuit (V)\n"
)
GAMRY_NAMES = "\tPt\tT\tVf\tIm\tOver\n\t#\ts\tV vs. Ref.\tA\tbits\n"
GAMRY_ROWS = [f"\t{n}\t{t}\t{v:.5E}\t-1E-003\t..........a\n" for n, t, v, *_ in ROWS]

EXPORTS = {
    "biologic.mpt": (
        BIOLOGIC
        + "mode\tNs\ttime/s\tEwe/V\tstep time/s\tcycle number\tTemperature/°C\t\n"
        + lines(lambda n, t, v, s, r: f"1\t{s}\t{t:.9E}\t{v:.7E}\t{r:.3E}\t{s:.3E}\t2.5E+001"),
        "Ewe/V",
        "time/s",
    ),
    "biologic with commas.mpt": (
        BIOLOGIC
        + "mode\ttime/s\tEwe/V\t\n"
        + lines(lambda n, t, v, s, r: f"1\t{t:.9E}\t{v:.7E}".replace(".", ",")),
        "Ewe/V",
        "time/s",
    ),
    "biologic with dates.txt": (
        BIOLOGIC
        + "Ns\ttime/s\tEcell/V\tstep time/s\t\n"
        + lines(lambda n, t, v, s, r: f"{s}\t03/05/2024 {clock(t, 9)}.707\t{v}\t{r}"),
        "Ecell/V",
        "time/s",
    ),
    "arbin.csv": (
        "Data_Point,Date_Time,Test_Time(s),Step_Time(s),Step_Index,Voltage(V),dV/dt(V/s),ACR(Ohm)\n"
        + lines(lambda n, t, v, s, r: f'{n},"\t03/05/2024 {clock(t, 9)}",{t},{r},{s},{v},1e-5,'),
        "Voltage(V)",
        "Test_Time(s)",
    ),
    "maccor.034": (
        "Today's Date\t03/28/2024\tDate of Test:\t03/05/2024\tFilename:\tC:\\a.034\n"
        "Rec#\tCyc#\tStep\tTest (Sec)\tStep (Sec)\tVolts\tState\tDPt Time\n"
        + lines(lambda n, t, v, s, r: f"{n}\t0\t{s}\t{t}\t{r}\t{v}\tR\t03/05/2024 {clock(t, 9)}"),
        "Volts",
        "Test (Sec)",
    ),
    "maccor with days.xls": (
        "Today's Date\t03/28/2024 12:50:27 PM\n\nDate of Test:\t03/05/2024 6:04:18 PM\n\n"
        "Rec#\tStep\tTestTime\tStepTime\tVolts\tState\t\n"
        + lines(lambda n, t, v, s, r: f"{n}\t{s}\t  0d {clock(t)}.00\t  0d {clock(r)}.00\t{v}\tR"),
        "Volts",
        "TestTime",
    ),
    "maccor.csv": (
        "Today's Date ,28-Mar-24\nDate of Test:,05-Mar-24 3:56:08 PM\nRec,Voltage,DPT Time\n"
        + lines(lambda n, t, v, s, r: f"{n},{v},05-Mar-24 {clock(t, 12)} PM"),
        "Voltage",
        "DPT Time",
    ),
    "neware.csv": (
        "DataPoint,Step Type,Time,Total Time,Voltage(V),Date\n"
        + lines(lambda n, t, v, s, r: f"{n},CC,{clock(r)},{clock(t)},{v},2024-03-05 {clock(t)}"),
        "Voltage(V)",
        "Total Time",
    ),
    "neware in layers.csv": (
        "Cycle ID,Cap_Chg(mAh),Efficiency\n,Step ID,Step Name,Step Time(h:min:s.ms)\n"
        ",,Record ID,Time(h:min:s.ms),Voltage(V),Realtime\n1,2.5,99.0\n"
        + lines(
            lambda n, t, v, s, r: f",{s},Rest,0:02:30.000\n" * (r == 0)
            + f",,{n},{clock(r)}.000,{v},2024-03-05 {clock(t, 9)}"
        ),
        "Voltage(V)",
        "Realtime",
    ),
    "basytec.txt": (
        "~Resultfile from Basytec Battery Test System\n~Start of Test: 05.03.2024 09:00:00\n~\n"
        "~Time[s]\tDataSet\tt-Step[s]\tCommand\tU[V]\tT1[°C]\n"
        + lines(lambda n, t, v, s, r: f"{t}\t{n}\t{r}\tPause\t{v}\t25"),
        "U[V]",
        "Time[s]",
    ),
    "basytec with spaces.txt": (
        "~Resultfile from Basytec Battery Test System\n~Start of Test: 05.03.2024 09:00:00\n~\n"
        "~Time[s] DataSet DateTime t-Step[s] Command U[V]\n"
        + lines(lambda n, t, v, s, r: f"{t} {n} 05.03.2024 {clock(t, 9)} {r} Pause {v}"),
        "U[V]",
        "Time[s]",
    ),
    "novonix.csv": (
        "[Summary]\nNovonix UHPC data file\nCapacity (Ah): 5\n[End Summary]\n[Protocol]\n"
        + '{"Steps":[' + '{"Type":3,"Limit":4.5,"Name":"a, b"},' * 5000 + "]}\n"
        + "[End Protocol]\n[Data]\nDate and Time,Step,Run Time (s),Step Time (s),Potential (V)\n"
        + lines(lambda n, t, v, s, r: f"2024-03-05 {clock(t, 5)} PM,{s},{t},{r},{v}"),
        "Potential (V)",
        "Run Time (s)",
    ),
    "gamry.DTA": (
        GAMRY
        + "".join([f"CURVE1\tTABLE\n{GAMRY_NAMES}", *GAMRY_ROWS[:2]])
        + "".join([f"CURVE2\tTABLE\n{GAMRY_NAMES}", *GAMRY_ROWS[2:]])
        + "EXPERIMENTABORTED\tTOGGLE\tT\tExperiment Aborted\n",
        "Vf",
        "T",
    ),
    "logger.dat": (
        "Operator,Ann\nchannel,clock,U\n-,hh:mm:ss,V\n"
        + lines(lambda n, t, v, *_: f"A,{clock(t)},{v}"),
        "U",
        "clock",
    ),
    "aligned": (
        "Sample 7\n\n  Time (s)   Cell voltage (V)\n" + lines(lambda n, t, v, *_: f"{t:10}{v:19}"),
        "Cell voltage (V)",
        "Time (s)",
    ),
}  # fmt: skip
