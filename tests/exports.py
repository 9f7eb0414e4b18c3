"""Seeded tables in the shapes that people export, each with the question that it poses.

A maker takes a random generator, and returns a frame and what `init` should make of it.
"""

import numpy as np
import pandas as pd

from drocli.errors import InputError
from drocli.init import init
from drocli.parallel import Runner

MAKERS = {}
# `init` misreads this one, and names the right reading as its other one.
MISREAD = ["cash_machines"]
WEEK = np.array([0.7, 0.8, 0.9, 1.0, 1.3, 1.6, 0.7])
TICKERS = ["ACME", "BOLT", "COST", "LOW"]


def export(maker):
    MAKERS[maker.__name__] = maker
    return maker


def demand(outcomes, time="date", groups=(), period="day", gaps="missing", features=(), **data):
    keys = {"time": time, "group_by": sorted(groups), "period": period, "gaps": gaps, **data}
    return {
        "type": "newsvendor",
        "outcomes": sorted(outcomes.split(",")),
        "features": sorted(features),
        **keys,
    }


def portfolio(outcomes=TICKERS, time="date", prices=True, features=(), **data):
    keys = {"time": time, "prices": prices, **data}
    return {"type": "portfolio", "outcomes": sorted(outcomes), "features": sorted(features), **keys}


def reading_of(spec):
    """The parts of a spec that make the question."""
    data = spec.get("data", {})
    keys = ("time", "period", "gaps", "across", "assets", "prices", "sold_out", "where", "missing_codes")
    keys += ("count_rows", "date_parts", "fill_down")
    return {
        "type": spec["problem"]["type"],
        "outcomes": sorted(spec["problem"]["outcomes"]),
        "features": sorted(set(spec.get("features") or []) - set(data.get("derive", {}))),
        "group_by": sorted(data.get("group_by", [])),
        "min": spec["problem"].get("min"),
        **{key: data.get(key) for key in keys},
    }


def mistakes(spec, right):
    """Each part that is wrong: what was found, and what is right."""
    if "forecast" not in spec:
        right = right | {"features": sorted([*right["features"], *right.get("unless_forecast", [])])}
    reading = reading_of(spec) | ({"values": spec["data"].get("values")} if "values" in right else {})
    pairs = {key: (value, right.get(key)) for key, value in reading.items()}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1] and pair != ([], None)}


def panel(random, days=120, freq="D", level=30, **groups):
    """A row for each date and series, with `units`, and the `temp`, `promo` and `price` behind them."""
    dates = pd.date_range("2023-01-02", periods=days, freq=freq)
    frame = pd.MultiIndex.from_product([dates, *groups.values()], names=["date", *groups]).to_frame(
        index=False
    )
    count = len(frame) // days
    frame["temp"] = np.repeat(
        (12 + 6 * np.sin(np.arange(days) / 58) + random.normal(0, 3, days)).round(1), count
    )
    frame["promo"] = (random.random(len(frame)) < 0.15).astype(int)
    frame["price"] = (np.tile(random.uniform(2, 9, count), days) * (1 - 0.2 * frame["promo"])).round(2)
    mean = level * np.tile(random.uniform(0.5, 2, count), days) * WEEK[frame["date"].dt.day_of_week]
    frame["units"] = random.poisson(mean * (1 + 0.4 * frame["promo"]) * (1 + frame["temp"] / 100))
    return frame


def named(frame, **names):
    """The columns that are given as keywords, under the names that are their values."""
    return frame[list(names)].rename(columns=names)


def lines(random, count=1500, days=50):
    clock = np.sort(random.integers(0, days, count) * 86400 + random.integers(7 * 3600, 19 * 3600, count))
    item = random.choice(4, count, p=[0.5, 0.3, 0.17, 0.03])
    frame = pd.DataFrame(
        {
            "ticket": 1000 + np.cumsum(random.random(count) < 0.6),
            "at": pd.Timestamp("2024-03-04") + pd.to_timedelta(clock, "s"),
            "store": random.choice([12, 31], count),
            "item": np.array(["latte", "scone", "tart", "quiche"])[item],
            "sku": np.array([40011, 40027, 51900, 77120])[item],
            "qty": random.geometric(0.6, count),
            "price": np.array([3.2, 2.5, 4.1, 5.75])[item],
            "payment": random.choice(["card", "cash"], count),
            "customer": random.integers(10_000, 10_400, count),
        }
    )
    return frame.assign(total=(frame["qty"] * frame["price"]).round(2), day=frame["at"].dt.date)


def prices(random, days=120, freq="B", names=TICKERS, size=0.012):
    moves = size * (random.standard_t(5, (days, len(names))) + random.normal(0, 0.6, (days, 1)))
    values = random.uniform(20, 300, len(names)) * np.exp(moves.cumsum(axis=0))
    return pd.DataFrame(
        values.round(2), pd.date_range("2022-01-03", periods=days, freq=freq, name="date"), names
    )


def quotes(random):
    frame = prices(random).rename_axis(columns="ticker").stack().rename("close").reset_index()
    near = {
        name: (frame["close"] * random.uniform(*span, len(frame))).round(2) for name, span in _RANGES.items()
    }
    return frame.assign(**near, volume=random.integers(10**5, 10**6, len(frame)))


_RANGES = {"open": (0.99, 1.01), "high": (1.01, 1.02), "low": (0.98, 0.99)}


def sheet(frame, index, label):
    wide = frame.pivot(index=index, columns="date", values="units")
    return wide.set_axis([date.strftime(label) for date in wide.columns], axis=1).reset_index()


@export
def date_and_units(random):
    return panel(random)[["date", "units"]], demand("units")


@export
def stores_and_items(random):
    frame = panel(random, 70, store=[1, 2, 3], item=[101, 102])
    return frame, demand("units", groups=["store", "item"], features=["temp", "promo", "price"])


@export
def german_bakery(random):
    frame = panel(random, Warengruppe=[1, 2, 3, 4])
    frame["units"] = (frame["units"] * random.uniform(1.8, 2.2, len(frame))).round(2)
    frame = named(frame, date="Datum", Warengruppe="Warengruppe", units="Umsatz", temp="Temperatur")
    frame["Datum"] = frame["Datum"].dt.strftime("%d.%m.%Y")
    return frame, demand("Umsatz", "Datum", ["Warengruppe"], features=["Temperatur"])


@export
def french_with_takings(random):
    frame = panel(random, p=["baguette", "croissant"]).assign(ca=lambda f: (f["units"] * f["price"]).round(2))
    frame = named(frame, date="Jour", p="Produit", units="Quantité vendue", price="Prix", ca="CA")
    return frame, demand("Quantité vendue", "Jour", ["Produit"], features=["Prix"])


@export
def greek_headers(random):
    frame = panel(random, p=["α", "β", "γ"]).assign(sum=lambda f: (f["units"] * f["price"]).round(2))
    frame = named(frame, date="ημέρα", p="προϊόν", units="ποσότητα", price="τιμή", sum="σύνολο")
    return frame, demand("ποσότητα", "ημέρα", ["προϊόν"], features=["τιμή"])


@export
def unnamed_numeric_codes(random):
    frame = named(panel(random, s=[3, 8, 9, 14]), date="pvm", units="kpl", s="myymälä")
    return frame, demand("kpl", "pvm", ["myymälä"])


@export
def till_lines(random):
    frame = lines(random)[["ticket", "at", "item", "qty", "price", "total", "payment"]]
    return frame, demand("qty", "at", ["item"], gaps="zero")


@export
def till_lines_of_a_chain(random):
    frame = named(
        lines(random), ticket="Receipt No", at="Time", store="Store", sku="SKU", item="Description", qty="Qty"
    )
    return frame, demand("Qty", "Time", ["Store", "SKU"], gaps="zero")


@export
def order_lines_by_day(random):
    frame = named(
        lines(random), ticket="order_id", day="order_date", customer="customer_id", sku="sku", qty="quantity"
    )
    frame["ship_date"] = pd.to_datetime(frame["order_date"]) + pd.to_timedelta(
        random.integers(1, 5, len(frame)), "D"
    )
    return frame, demand("quantity", "order_date", ["sku"], gaps="zero")


@export
def invoices_with_returns(random):
    frame = named(
        lines(random),
        ticket="InvoiceNo",
        sku="StockCode",
        qty="Quantity",
        at="InvoiceDate",
        price="UnitPrice",
    )
    frame.loc[random.random(len(frame)) < 0.02, "Quantity"] *= -1
    return frame, demand("Quantity", "InvoiceDate", ["StockCode"], gaps="zero", min=0)


@export
def no_row_for_no_sale(random):
    frame = panel(random, level=0.7, part=["bolt", "gasket", "nut"])
    return frame.loc[frame["units"] > 0, ["date", "part", "units"]], demand(
        "units", groups=["part"], gaps="zero"
    )


@export
def missing_days(random):
    frame = panel(random, level=200)[["date", "units"]]
    return frame[random.random(120) > 0.05], demand("units")


@export
def closed_on_sundays(random):
    frame = panel(random)[["date", "temp", "units"]]
    return frame[frame["date"].dt.day_of_week < 6], demand("units", features=["temp"])


@export
def weekly_with_stock_flag(random):
    frame = panel(random, 80, "W-SAT", sku=["A-1", "A-2", "B-7"])[["sku", "date", "units"]]
    frame["in_stock"] = random.random(len(frame)) > 0.1
    return frame, demand("units", groups=["sku"], period="week", sold_out="in_stock = 0")


@export
def months_as_numbers(random):
    frame = named(
        panel(random, 48, "MS", product=["x", "y"]), date="month", product="product", units="demand"
    )
    return frame.assign(month=frame["month"].dt.strftime("%Y%m")), demand(
        "demand", "month", ["product"], "month"
    )


@export
def quarter_ends(random):
    return named(panel(random, 40, "QE"), date="date", units="shipments"), demand(
        "shipments", period="quarter"
    )


@export
def hourly_load(random):
    frame = named(panel(random, 400, "h", 300), date="timestamp", units="load", temp="temperature")
    return frame, demand("load", "timestamp", period="hour", features=["temperature"])


@export
def calls_each_half_hour(random):
    return named(panel(random, 960, "30min", 8), date="start", units="calls"), demand(
        "calls", "start", period="hour"
    )


@export
def a_column_a_week(random):
    frame = sheet(panel(random, 40, "W-MON", store=[1, 2], sku=[7, 8, 9]), ["store", "sku"], "%Y-%m-%d")
    return frame, demand("demand", groups=["store", "sku"], period="week", across="dates")


@export
def a_column_a_month_and_a_total(random):
    frame = sheet(panel(random, 30, "MS", Item=["pump", "valve", "hose"]), "Item", "%b %Y")
    frame["Total"] = frame.iloc[:, 1:].sum(axis=1)
    return frame, demand("demand", groups=["Item"], period="month", across="dates")


@export
def iso_weeks_with_blanks(random):
    frame = sheet(panel(random, 40, "W-MON", 1.5, Artikel=list("abcd")), "Artikel", "%G-W%V").replace(
        0, np.nan
    )
    return frame, demand("demand", groups=["Artikel"], period="week", gaps="zero", across="dates")


@export
def a_column_an_item(random):
    frame = panel(random)[["date", "temp"]].assign(weekday=lambda f: f["date"].dt.day_name())
    items = {name: panel(random)["units"] for name in ("bread", "rolls", "cake")}
    frame = frame.assign(**items, total=sum(items.values()), customers=panel(random, level=90)["units"])
    return frame, demand("bread,rolls,cake", features=["temp"], unless_forecast=["weekday"])


@export
def sold_out_and_revenue(random):
    frame = named(panel(random), date="date", units="sales")
    frame = frame.assign(sold_out=(frame["sales"] > 45).astype(int), revenue=frame["sales"] * 2.5)
    return frame, demand("sales", sold_out="sold_out = 1")


@export
def baked_and_sold(random):
    frame = panel(random)
    baked = np.full(120, int(frame["units"].quantile(0.8))) + random.integers(0, 3, 120)
    sold = np.minimum(frame["units"], baked)
    frame = frame[["date"]].assign(baked=baked, sold=sold, waste=baked - sold)
    return frame, demand("sold", sold_out="sold >= baked")


@export
def engineered_features(random):
    frame = panel(random)[["date", "promo", "units"]]
    dates, units = frame["date"].dt, frame["units"]
    frame = frame.assign(dow=dates.day_of_week, is_weekend=dates.day_of_week > 4, m=dates.month)
    frame = frame.assign(
        units_lag_7=units.shift(7), x1=units.shift(1), rolling_mean=units.shift(1).rolling(7).mean()
    )
    return frame.rename_axis("id").reset_index(), demand(
        "units",
        features=["promo"],
        unless_forecast=["dow", "is_weekend", "m", "rolling_mean", "units_lag_7", "x1"],
    )


@export
def drugstores(random):
    frame = panel(random, level=500, Store=[1, 2, 3])
    is_open = (random.random(len(frame)) > 0.1).astype(int)
    frame = frame.assign(units=frame["units"] * is_open, Open=is_open, day=frame["date"].dt.day_of_week + 1)
    frame["Customers"] = random.poisson(frame["units"] / 9)
    frame = named(
        frame,
        Store="Store",
        day="DayOfWeek",
        date="Date",
        units="Sales",
        Customers="Customers",
        Open="Open",
        promo="Promo",
    )
    return frame, demand(
        "Sales", "Date", ["Store"], features=["Promo"], where="Open = 1", unless_forecast=["DayOfWeek"]
    )


@export
def no_dates(random):
    frame = panel(random).assign(weekday=lambda f: f["date"].dt.day_name())[["weekday", "temp", "units"]]
    return frame, demand("units", None, period=None, gaps=None, features=["weekday", "temp"])


@export
def numbered_weeks(random):
    frame = panel(random, 60, center=["north", "south"]).assign(week=np.repeat(np.arange(1, 61), 2))
    frame = named(frame, week="week", center="center", promo="promo", units="num_orders")
    return frame, demand("num_orders", "week", ["center"], None, None, ["promo"])


@export
def volume_sold_at_a_price(random):
    frame = named(panel(random, level=900), date="date", price="price", units="volume")
    return frame, demand("volume", features=["price"])


@export
def smooth_demands_in_kilograms(random):
    frame = panel(random)[["date"]]
    trend = np.linspace(80, 140, 120)
    frame = frame.assign(
        **{name: (trend * random.normal(1, 0.04, 120)).round(1) for name in ("flour", "sugar")}
    )
    return frame, demand("flour,sugar")


@export
def closing_prices(random):
    return prices(random).reset_index(), portfolio()


@export
def prices_with_cash_and_index(random):
    frame = prices(random, names=[*TICKERS, "S&P 500"]).assign(Cash=(100 * 1.0001 ** np.arange(120)).round(4))
    return frame.reset_index(), portfolio([*TICKERS, "Cash"])


@export
def late_listing(random):
    frame = prices(random)
    frame.iloc[:85, 1] = np.nan
    return frame.reset_index(), portfolio()


@export
def monthly_prices(random):
    return prices(random, 60, "ME", size=0.05).reset_index(), portfolio()


@export
def coins_every_day(random):
    return prices(random, freq="D", names=["btc", "eth"], size=0.03).reset_index(), portfolio(["btc", "eth"])


@export
def a_row_a_ticker(random):
    return quotes(random), portfolio(assets="ticker")


@export
def german_quotes(random):
    frame = named(quotes(random), date="Datum", ticker="Name", close="Schlusskurs", volume="Umsatz")
    return frame, portfolio(time="Datum", assets="Name")


@export
def long_returns(random):
    frame = prices(random).pct_change()[1:].round(5).rename_axis(columns="name").stack().rename("r")
    return frame.reset_index(), portfolio(prices=None, assets="name")


@export
def a_column_a_field_and_ticker(random):
    frame = quotes(random).pivot(index="date", columns="ticker")
    frame.columns = [f"{ticker}.{field.title()}" for field, ticker in frame.columns]
    return frame.reset_index(), portfolio()


@export
def returns_with_a_rate(random):
    frame = prices(random).pct_change()[1:].round(5).assign(TBILL=random.normal(4.5, 0.05, 119).round(2))
    return frame.reset_index(), portfolio(prices=None)


@export
def percent_returns_with_codes(random):
    frame = (100 * prices(random, 80, "MS", size=0.04).pct_change()[1:]).round(2).assign(RF=0.2)
    frame.iloc[:9, 0] = -99.99
    frame = frame.reset_index().assign(date=lambda f: f["date"].dt.strftime("%Y%m"))
    return frame, portfolio([*TICKERS, "RF"], prices=None, missing_codes=[-99.99])


@export
def a_row_an_asset_and_a_column_a_date(random):
    frame = prices(random, 60).rename(index=lambda date: str(date.date())).T.rename_axis("Symbol")
    return frame.reset_index(), portfolio(assets="Symbol", across="dates")


@export
def retail_contest(random):
    frame = panel(random, 60, store_nbr=[1, 2], family=["BEVERAGES", "DAIRY", "BREAD/BAKERY"])
    frame["onpromotion"] = frame["promo"] * random.integers(1, 30, len(frame))
    frame = (
        frame[["date", "store_nbr", "family", "onpromotion"]]
        .assign(sales=frame["units"] * 1.013)
        .round({"sales": 3})
    )
    right = demand("sales", groups=["store_nbr", "family"], features=["onpromotion"])
    return frame.rename_axis("id").reset_index(), right


@export
def weekly_departments(random):
    frame = panel(random, 70, "W-FRI", 900, Store=[1, 2], Dept=[1, 2, 5])
    frame = named(frame, Store="Store", Dept="Dept", date="Date", units="Weekly_Sales", promo="IsHoliday")
    frame = frame.assign(Weekly_Sales=frame["Weekly_Sales"] * 17.31, IsHoliday=frame["IsHoliday"] > 0)
    return frame, demand("Weekly_Sales", "Date", ["Store", "Dept"], "week", features=["IsHoliday"])


@export
def bicycle_hire(random):
    frame = panel(random, level=900)
    casual = random.binomial(frame["units"], random.uniform(0.1, 0.4, 120))
    frame = named(frame, date="dteday", promo="holiday", temp="temp", units="cnt")
    frame.insert(3, "casual", casual)
    frame.insert(4, "registered", frame["cnt"] - casual)
    return frame.rename_axis("instant").reset_index(), demand("cnt", "dteday", features=["holiday", "temp"])


@export
def date_and_time_apart(random):
    frame = lines(random).assign(clock=lambda f: f["at"].dt.strftime("%H:%M"))
    frame = named(
        frame,
        day="date",
        clock="time",
        ticket="ticket_number",
        item="article",
        qty="Quantity",
        price="unit_price",
    )
    return frame, demand("Quantity", groups=["article"], gaps="zero")


@export
def spanish_tickets(random):
    frame = named(lines(random), at="Fecha", store="Tienda", item="Artículo", qty="Uds", total="Importe")
    return frame, demand("Uds", "Fecha", ["Tienda", "Artículo"], gaps="zero")


@export
def web_shop_lines(random):
    frame = lines(random).assign(
        ticket=lambda f: "#" + f["ticket"].astype(str), at=lambda f: f["at"].astype(str) + " +0100"
    )
    names = {"qty": "Lineitem quantity", "item": "Lineitem name", "price": "Lineitem price"}
    frame = named(
        frame, ticket="Name", at="Created at", total="Subtotal", payment="Financial Status", **names
    )
    return frame, demand("Lineitem quantity", "Created at", ["Lineitem name"], gaps="zero")


@export
def ordered_and_shipped(random):
    frame = named(
        panel(random, 36, "MS", Material=["M-10", "M-20"]),
        date="Period",
        Material="Material",
        units="Order Qty",
    )
    frame = frame.assign(**{"Shipped Qty": random.binomial(frame["Order Qty"], 0.9), "Plant": "DE01"})
    return frame.assign(Period=frame["Period"].dt.strftime("%Y-%m")), demand(
        "Order Qty", "Period", ["Material"], "month"
    )


@export
def actual_and_forecast(random):
    frame = named(panel(random, 60, "W-MON"), date="week", units="actual")
    frame["forecast"] = (frame["actual"] * random.normal(1, 0.1, 60)).round()
    return frame, demand("actual", "week", period="week", features=["forecast"])


@export
def a_column_a_shop(random):
    frame = panel(random)[["date"]].assign(**{f"Store {n}": panel(random)["units"] for n in (1, 2, 3)})
    return frame, demand("Store 1,Store 2,Store 3")


@export
def stock_at_closing(random):
    frame = named(panel(random, sku=["a", "b"]), date="date", sku="sku", units="units_sold")
    frame["closing_stock"] = np.maximum(random.integers(-3, 40, len(frame)), 0)
    return frame, demand("units_sold", groups=["sku"], sold_out="closing_stock = 0")


@export
def chinese_headers(random):
    frame = named(
        panel(random, s=["北京", "上海"], p=["茶", "米"]),
        date="日期",
        s="门店",
        p="商品名称",
        units="销售量",
        price="单价",
    )
    return frame, demand("销售量", "日期", ["门店", "商品名称"], features=["单价"])


@export
def emergency_arrivals(random):
    frame = named(panel(random, level=200), date="Day", units="Patients", temp="MaxTemp", promo="BankHoliday")
    return frame.assign(Flu=random.gamma(4, 2, 120).round(2)), demand(
        "Patients", "Day", features=["MaxTemp", "BankHoliday", "Flu"]
    )


@export
def date_and_hour_columns(random):
    frame = panel(random, 60, hour=[9, 10, 11, 12, 13])
    return named(frame, date="date", hour="hour", units="covers"), demand("covers", groups=["hour"])


@export
def a_column_a_day_with_prices(random):
    frame = sheet(panel(random, 45, Code=["P1", "P2", "P3"]), "Code", "%d/%m/%Y")
    frame.insert(1, "Description", ["Nails", "Tacks", "Pins"])
    frame.insert(2, "Unit cost", [0.2, 0.35, 0.1])
    return frame, demand("demand", groups=["Code"], across="dates")


@export
def adjusted_quotes(random):
    frame = quotes(random).assign(adj=lambda f: f["close"] * 0.97, dividends=0.0)
    frame = named(
        frame,
        date="Date",
        open="Open",
        high="High",
        low="Low",
        close="Close",
        adj="Adj Close",
        volume="Volume",
        ticker="Name",
    )
    return frame, portfolio(time="Date", assets="Name")


@export
def numbered_securities(random):
    frame = quotes(random).assign(
        ticker=lambda f: f["ticker"].map(dict(zip(TICKERS, range(10001, 10005), strict=True)))
    )
    frame = named(frame, ticker="PERMNO", date="date", close="PRC", volume="VOL")
    return frame, portfolio(map(str, range(10001, 10005)), assets="PERMNO")


@export
def prices_in_whole_yen(random):
    names = ["Toyota", "Sony", "Honda"]
    return (prices(random, names=names) * 30).round().astype(int).reset_index(), portfolio(names)


@export
def one_fund_and_cash(random):
    return prices(random, names=["Equity fund"]).assign(Cash=1).reset_index(), portfolio(
        ["Equity fund", "Cash"]
    )


@export
def prices_and_volumes_side_by_side(random):
    frame = prices(random, names=["AAA", "BBB"])
    frame = frame.assign(
        AAA_volume=random.integers(10**5, 10**6, 120), BBB_volume=random.integers(10**5, 10**6, 120)
    )
    return frame.reset_index(), portfolio(["AAA", "BBB"])


@export
def yearly_returns(random):
    values = random.normal([9, 5, 6], [16, 6, 15], (45, 3)).round(1)
    frame = pd.DataFrame(values, pd.RangeIndex(1978, 2023, name="Year"), ["Stocks", "Bonds", "Gold"])
    return frame.reset_index(), portfolio(["Stocks", "Bonds", "Gold"], "Year", None)


@export
def office_superstore(random):
    frame = lines(random)
    frame = frame.assign(
        shipped=pd.to_datetime(frame["day"]) + pd.to_timedelta(random.integers(1, 6, len(frame)), "D"),
        mode=random.choice(["Standard Class", "First Class"], len(frame)),
        ticket="CA-" + frame["ticket"].astype(str),
        kind=frame["item"].map({"latte": "Drinks", "scone": "Cakes", "tart": "Cakes", "quiche": "Meals"}),
        off=random.choice([0, 0.2, 0.4], len(frame)),
        gain=(frame["total"] * random.normal(0.2, 0.3, len(frame))).round(2),
    )
    names = {"ticket": "Order ID", "day": "Order Date", "shipped": "Ship Date", "mode": "Ship Mode"}
    names |= {"customer": "Customer ID", "kind": "Category", "sku": "Product ID", "item": "Product Name"}
    frame = named(frame, **names, total="Sales", qty="Quantity", off="Discount", gain="Profit")
    return frame, demand("Quantity", "Order Date", ["Product ID"], gaps="zero")


@export
def id_time_and_value(random):
    frame = named(panel(random, s=["H1", "H2", "H3"]), s="unique_id", date="ds", units="y")
    return frame, demand("y", "ds", ["unique_id"])


@export
def series_and_value(random):
    frame = named(panel(random, 50, "MS", s=["north", "south"]), date="TIME", s="geo", units="Value")
    return frame.assign(unit="tonnes"), demand("Value", "TIME", ["geo"], "month")


@export
def takings_only(random):
    frame = panel(random).assign(units=lambda f: (f["units"] * 7.3).round(2))
    return named(frame, date="date", units="revenue", temp="temp"), demand("revenue", features=["temp"])


@export
def sold_out_in_words(random):
    frame = named(panel(random), date="Datum", units="Verkauft")
    frame["Ausverkauft"] = np.where(random.random(120) < 0.1, "ja", "nein")
    return frame, demand("Verkauft", "Datum", sold_out="Ausverkauft = 1")


@export
def opening_and_closing_stock(random):
    frame = named(panel(random, sku=["a", "b"]), date="date", sku="sku", units="sold")
    frame.insert(2, "opening_stock", random.integers(0, 30, len(frame)))
    frame.insert(3, "received", random.integers(30, 60, len(frame)))
    frame["sold"] = np.minimum(frame["sold"], frame["opening_stock"] + frame["received"])
    frame["closing_stock"] = frame["opening_stock"] + frame["received"] - frame["sold"]
    return frame, demand("sold", groups=["sku"], sold_out="closing_stock = 0")


@export
def gross_and_net_units(random):
    frame = named(panel(random), date="date", units="units_sold")
    frame["units_returned"] = random.binomial(frame["units_sold"], 0.05)
    frame["net_units"] = frame["units_sold"] - frame["units_returned"]
    return frame, demand("units_sold")


@export
def ordered_and_sold(random):
    frame = named(panel(random), date="date", units="qty_sold")
    frame.insert(1, "qty_ordered", random.integers(200, 220, 120))
    return frame, demand("qty_sold")


@export
def units_and_cases(random):
    frame = named(panel(random, 60, "W-MON", 200, sku=["a", "b"]), date="week", sku="sku", units="units")
    frame = frame.assign(units_per_case=np.where(frame["sku"] == "a", 6, 12), min_order_qty=24)
    return frame, demand("units", "week", ["sku"], "week")


@export
def a_column_an_item_with_prices(random):
    frame = panel(random)[["date", "price"]].rename(columns={"price": "milk_price"})
    frame = frame.assign(milk_sales=panel(random)["units"], eggs_sales=panel(random)["units"])
    return frame, demand("milk_sales,eggs_sales", features=["milk_price"])


@export
def items_around_the_weather(random):
    frame = panel(random)[["date"]].assign(soup=panel(random)["units"], salad=panel(random)["units"])
    frame = frame.assign(temperature=panel(random)["temp"].round().astype(int), notes="")
    frame.loc[[7, 50], "notes"] = ["street party", "power cut"]
    return frame, demand("soup,salad", features=["temperature"])


@export
def weighed_and_counted_items(random):
    frame = panel(random)[["date"]].assign(cod=(panel(random)["units"] * 0.37).round(2))
    return frame.assign(oysters=panel(random)["units"], crab=panel(random)["units"]), demand(
        "cod,oysters,crab"
    )


@export
def a_total_among_the_items(random):
    frame = named(panel(random, 60, s=["ale", "stout"]), date="date", s="product", units="units")
    totals = frame.groupby("date", as_index=False)["units"].sum().assign(product="Total")
    frame = pd.concat([frame, totals]).sort_values("date", kind="stable")
    return frame, demand("units", groups=["product"], where="product != 'Total'")


@export
def orders_with_a_status(random):
    frame = lines(random).assign(status=random.choice(["Completed", "Cancelled"], 1500, p=[0.9, 0.1]))
    frame = named(frame, ticket="order_id", at="created_at", status="status", sku="sku", qty="qty")
    return frame, demand("qty", "created_at", ["sku"], gaps="zero", where="status != 'Cancelled'")


@export
def lines_without_a_quantity(random):
    frame = named(lines(random), at="date_time", ticket="Transaction", item="Item")
    return frame, demand("count", "date_time", ["Item"], gaps="zero", count_rows=True)


@export
def vending_machine(random):
    frame = named(
        lines(random), day="date", at="datetime", payment="cash_type", price="money", item="coffee_name"
    )
    return frame, demand("count", "date", ["coffee_name"], gaps="zero", count_rows=True)


@export
def year_and_month_columns(random):
    frame = panel(random, 40, "MS", product=["x", "y"])
    frame = frame.assign(Year=frame["date"].dt.year, Month=frame["date"].dt.month_name())
    right = demand("units", groups=["product"], period="month", date_parts={"year": "Year", "month": "Month"})
    return frame[["Year", "Month", "product", "units"]], right


@export
def year_and_week_columns(random):
    frame = panel(random, 110, "W-MON", Artikel=["x", "y"])
    frame = named(
        frame.join(frame["date"].dt.isocalendar()), year="Jahr", week="KW", Artikel="Artikel", units="Menge"
    )
    return frame, demand(
        "Menge", groups=["Artikel"], period="week", date_parts={"year": "Jahr", "week": "KW"}
    )


@export
def year_month_and_day_columns(random):
    frame = panel(random)
    parts = {part: getattr(frame["date"].dt, part) for part in ("year", "month", "day")}
    frame = pd.DataFrame(parts).join(frame[["temp", "units"]])
    return frame, demand("units", features=["temp"], date_parts={part: part for part in parts})


@export
def exchange_rates(random):
    names = ["USD", "GBP", "CHF"]
    return (prices(random, names=names, size=0.004) / 100).reset_index(), portfolio(names)


@export
def funds_with_long_names(random):
    names = ["Global Value Fund", "Small Cap Growth", "Emerging Market Bond", "US Stock Index"]
    return prices(random, names=names).reset_index(), portfolio(names)


@export
def sector_returns(random):
    names = ["Energy", "Consumer Staples", "Materials", "Real Estate", "Retail Sales"]
    return prices(random, names=names).pct_change()[1:].round(5).reset_index(), portfolio(names, prices=None)


@export
def funds_by_code_and_name(random):
    frame = quotes(random).assign(isin=lambda f: "LU00" + f["ticker"], currency="EUR")
    frame = named(frame, date="NAV Date", isin="ISIN", ticker="Fund Name", currency="Currency", close="NAV")
    return frame, portfolio(["LU00" + name for name in TICKERS], "NAV Date", assets="ISIN")


@export
def a_fortnight(random):
    return named(panel(random, 14), date="Date", units="Loaves"), demand("Loaves", "Date")


@export
def pharmacy_dispensing(random):
    frame = lines(random).assign(rx=lambda f: "RX" + f["ticket"].astype(str), qty=lambda f: 28 * f["qty"])
    frame = named(
        frame, rx="Rx Number", day="Fill Date", customer="Patient ID", item="Drug", qty="Qty Dispensed"
    )
    return frame, demand("Qty Dispensed", "Fill Date", ["Drug"], gaps="zero")


@export
def hotel_nights(random):
    frame = named(panel(random, level=60), date="Stay Date", units="Rooms Sold", promo="Conference")
    frame = frame.assign(**{"Rooms Available": 400, "Occupancy %": frame["Rooms Sold"] / 4})
    frame["Room Revenue"] = (frame["Rooms Sold"] * random.normal(120, 9, 120)).round(2)
    return frame, demand("Rooms Sold", "Stay Date", features=["Conference"])


@export
def dutch_canteen(random):
    frame = panel(random, freq="B", level=90, s=["Noord", "Zuid"])
    frame = named(frame, date="Datum", s="Locatie", units="Maaltijden", temp="Temperatuur")
    return frame, demand("Maaltijden", "Datum", ["Locatie"], features=["Temperatuur"])


@export
def polish_invoices(random):
    frame = lines(random).assign(ticket=lambda f: "FV/" + f["ticket"].astype(str) + "/24")
    frame = named(
        frame, ticket="Nr faktury", day="Data", item="Towar", qty="Ilość", price="Cena", total="Wartość"
    )
    return frame, demand("Ilość", "Data", ["Towar"], gaps="zero")


@export
def marketplace_report(random):
    frame = panel(random, 70, level=6, asin=["B07XJ8C8F5", "B08N5WRWNW"])
    frame["visits"] = random.poisson(12 * frame["units"] + 20)
    frame = frame.assign(
        views=random.poisson(1.4 * frame["visits"]), cash=(frame["units"] * frame["price"]).round(2)
    )
    names = {
        "visits": "Sessions",
        "views": "Page Views",
        "units": "Units Ordered",
        "cash": "Ordered Product Sales",
    }
    frame = named(frame, date="Date", asin="ASIN", **names)
    return frame, demand("Units Ordered", "Date", ["ASIN"])


@export
def cash_machines(random):
    frame = panel(random, level=120, atm=["ATM-01", "ATM-02", "ATM-03"])
    frame["out"] = 20 * random.poisson(4 * frame["units"])
    frame = named(
        frame, atm="ATM", date="Date", units="No of Withdrawals", out="Amount Withdrawn", promo="Payday"
    )
    return frame, demand("Amount Withdrawn", "Date", ["ATM"], features=["Payday"])


@export
def newspaper_draws(random):
    frame = named(panel(random, kiosk=[501, 502, 503]), date="issue_date", kiosk="outlet_id", units="sold")
    frame.insert(
        2, "delivered", frame.groupby("outlet_id")["sold"].transform(lambda s: int(s.quantile(0.85)))
    )
    frame["sold"] = np.minimum(frame["sold"], frame["delivered"])
    frame["returns"] = frame["delivered"] - frame["sold"]
    return frame, demand("sold", "issue_date", ["outlet_id"], sold_out="sold >= delivered")


@export
def fuel_by_grade(random):
    frame = panel(random, level=3000, site=["A1 North", "Ring Road"], grade=["Diesel", "E10"])
    frame = frame.assign(units=frame["units"] + random.random(len(frame)).round(2))
    frame = named(frame, date="Business Date", site="Site", grade="Grade", units="Litres", price="Pump Price")
    return frame, demand("Litres", "Business Date", ["Site", "Grade"], features=["Pump Price"])


@export
def a_column_a_quarter(random):
    frame = panel(random, 16, "QS", 300, Region=["EU", "US"], Model=["S", "XL"])
    frame = frame.pivot(index=["Region", "Model"], columns="date", values="units")
    frame.columns = [f"Q{date.quarter} {date.year}" for date in frame.columns]
    return frame.reset_index(), demand("demand", groups=["Region", "Model"], period="quarter", across="dates")


@export
def goods_issues(random):
    frame = lines(random).assign(kind=601, unit="EA")
    names = {"ticket": "Material Document", "day": "Posting Date", "sku": "Material", "store": "Plant"}
    frame = named(frame, **names, kind="Movement Type", qty="Quantity", unit="Unit")
    return frame, demand("Quantity", "Posting Date", ["Material", "Plant"], gaps="zero")


@export
def exchange_candles(random):
    frame = quotes(random).assign(
        ticker=lambda f: f["ticker"] + "USDT", trades=random.integers(900, 9000, 480)
    )
    frame = named(
        frame,
        date="open_time",
        ticker="pair",
        open="open",
        high="high",
        low="low",
        close="close",
        trades="trades",
    )
    return frame, portfolio([name + "USDT" for name in TICKERS], "open_time", assets="pair")


@export
def monthly_returns_with_percent_signs(random):
    names = ["Equities", "Gilts", "Property", "Commodities"]
    frame = prices(random, 72, "MS", names, 0.03).pct_change()[1:].map("{:.2%}".format)
    frame = frame.rename(index=lambda date: date.strftime("%b %Y")).rename_axis("Month")
    return frame.reset_index(), portfolio(names, "Month", None)


@export
def blood_bank(random):
    frame = panel(random, level=8, h=["St Mary", "General"], g=["O+", "A+", "B-"])
    frame = named(frame, date="Issue Date", h="Hospital", g="Blood Group", units="Units Issued")
    return frame.assign(Expired=random.poisson(0.2, len(frame))), demand(
        "Units Issued", "Issue Date", ["Hospital", "Blood Group"]
    )


@export
def italian_receipts(random):
    frame = lines(random).assign(at=lambda f: f["at"].dt.strftime("%d/%m/%Y %H:%M"), iva=10)
    frame = named(
        frame,
        at="Data e ora",
        ticket="N. scontrino",
        item="Descrizione",
        qty="Q.tà",
        iva="IVA",
        total="Totale",
    )
    return frame, demand("Q.tà", "Data e ora", ["Descrizione"], gaps="zero")


@export
def card_reader_items(random):
    frame = lines(random).assign(clock=lambda f: f["at"].dt.time, zone="London", off=0.0, size="Regular")
    frame = frame.assign(
        kind=np.where(frame["item"] == "latte", "Drinks", "Food"), net=frame["total"], tax=frame["total"] / 5
    )
    names = {
        "day": "Date",
        "clock": "Time",
        "zone": "Time Zone",
        "kind": "Category",
        "item": "Item",
        "qty": "Qty",
    }
    names |= {
        "size": "Price Point Name",
        "total": "Gross Sales",
        "off": "Discounts",
        "net": "Net Sales",
        "tax": "Tax",
    }
    return named(frame, **names, ticket="Transaction ID"), demand("Qty", "Date", ["Item"], gaps="zero")


@export
def meal_kits(random):
    frame = panel(random, 60, "W-MON", 150, center_id=[10, 13], meal_id=[1885, 1993])
    frame = frame.assign(base=frame.groupby(["center_id", "meal_id"])["price"].transform("max"))
    frame = named(
        frame,
        date="week_start",
        center_id="center_id",
        meal_id="meal_id",
        price="checkout_price",
        base="base_price",
        promo="emailer",
        units="num_orders",
    )
    return frame, demand(
        "num_orders", "week_start", ["center_id", "meal_id"], "week", features=["checkout_price", "emailer"]
    )


@export
def gas_by_zone(random):
    frame = panel(random, level=4000, zone=["NE", "SW"])
    frame = frame.assign(hdd=np.maximum(15.5 - frame["temp"], 0).round(1), units=frame["units"] / 100)
    frame = named(frame, date="Gas Day", zone="LDZ", hdd="HDD", units="Offtake (GWh)")
    return frame, demand("Offtake (GWh)", "Gas Day", ["LDZ"], features=["HDD"])


@export
def school_lunches(random):
    frame = panel(random, freq="B", level=200, school=["Elm", "Oak"]).assign(
        roll=lambda f: 900 + 50 * (f["school"] == "Elm")
    )
    frame["menu"] = np.repeat(random.choice(["pizza", "curry", "fish"], 120), 2)
    frame = named(frame, date="Date", school="School", menu="Menu", roll="Enrollment", units="Meals Served")
    return frame, demand("Meals Served", "Date", ["School"], features=["Menu"])


@export
def turkish_market(random):
    frame = panel(random, s=["Kadıköy", "Beşiktaş"], p=["simit", "poğaça"]).assign(
        sum=lambda f: (f["units"] * f["price"]).round(2)
    )
    frame = named(frame, date="Tarih", s="Şube", p="Ürün", units="Adet", sum="Tutar")
    return frame, demand("Adet", "Tarih", ["Şube", "Ürün"])


@export
def spare_parts_by_month(random):
    frame = sheet(
        panel(random, 36, "MS", 0.8, **{"Part No": ["7701-A", "7702-A", "9100-C", "9250-X"]}),
        "Part No",
        "%m/%Y",
    )
    frame.insert(1, "Lead Time", [14, 14, 30, 45])
    frame.insert(2, "ABC", list("AABC"))
    return frame, demand("demand", groups=["Part No"], period="month", across="dates")


@export
def flight_meals(random):
    frame = panel(random, level=120, flight=["LH400", "LH402"])
    frame["booked"] = (frame["units"] * random.normal(1.08, 0.05, len(frame))).round()
    frame = named(frame, date="Departure", flight="Flight", booked="Booked", units="Boarded")
    return frame, demand("Boarded", "Departure", ["Flight"], features=["Booked"])


@export
def parcels_by_depot(random):
    frame = named(
        panel(random, 80, level=2000, d=["Leeds", "Bristol"]), date="dt", d="depot", units="parcels"
    )
    frame["weight_kg"] = (frame["parcels"] * random.normal(2.4, 0.1, len(frame))).round(1)
    return frame, demand("parcels", "dt", ["depot"])


@export
def indian_exchange_file(random):
    frame = quotes(random).assign(
        series="EQ", previous=lambda f: f.groupby("ticker")["close"].shift().bfill()
    )
    frame = frame.assign(last=frame["close"] + 0.05, value=frame["close"] * frame["volume"])
    names = {
        "ticker": "SYMBOL",
        "series": "SERIES",
        "previous": "PREV CLOSE",
        "open": "OPEN",
        "last": "LAST",
        "close": "CLOSE",
    }
    frame = named(frame, **names, volume="TOTTRDQTY", value="TOTTRDVAL", date="TIMESTAMP")
    return frame, portfolio(time="TIMESTAMP", assets="SYMBOL", values="CLOSE")


@export
def terminal_download(random):
    names = ["AAPL US Equity", "VOD LN Equity", "SAP GY Equity"]
    frame = prices(random, 90, "W-FRI", names, 0.03).astype(object)
    frame.iloc[[11, 40], 1] = "#N/A"
    return frame.rename_axis("Dates").reset_index(), portfolio(names, "Dates")


def orders(random, count=900, days=45):
    """Order lines with all that a system exports beside them. Two of the eight items have one name."""
    order = np.cumsum(np.append(True, random.random(count - 1) < 0.55)) - 1
    many = order.max() + 1
    clock = np.sort(random.integers(0, days, many) * 86400 + random.integers(7 * 3600, 19 * 3600, many))
    item, customer = random.choice(8, count, p=np.arange(8, 0, -1) / 36), random.integers(0, 60, many)[order]
    names = np.array(["Latte", "Latte", "Scone", "Draft ale", "Tart", "Quiche", "Soup", "Bap"])
    frame = pd.DataFrame(
        {
            "order": 5000 + order,
            "at": pd.Timestamp("2024-03-04") + pd.to_timedelta(clock[order], "s"),
            "sku": np.char.add("K-", (110 + 7 * item).astype(str)),
            "code": 400_100 + 13 * item,
            "item": names[item],
            "size": np.where(item == 1, "Large", "Regular"),
            "full": np.char.add(names[item], np.where(item == 1, " - Large", "")),
            "kind": np.where(item < 2, "Drinks", "Food"),
            "qty": random.geometric(0.55, count),
            "price": np.array([3.2, 3.9, 2.5, 4.8, 4.1, 5.75, 4.5, 3.0])[item],
            "customer": 20_000 + customer,
            "who": np.char.add("Buyer ", customer.astype(str)),
            "city": np.array(["Leeds", "York", "Hull", "Bath"])[customer % 4],
            "shop": random.choice(["North", "South"], many)[order],
            "clerk": random.choice(["A", "B", "C"], many)[order],
            "lot": random.random(many)[order],
            "off": random.choice([0, 0.1], count, p=[0.85, 0.15]),
        }
    )
    gross = (frame["qty"] * frame["price"]).round(2)
    net = (gross * (1 - frame["off"])).round(2)
    return frame.assign(
        gross=gross,
        net=net,
        rebate=(net - gross).round(2),
        tax=(net / 5).round(2),
        day=frame["at"].dt.date,
        later=(frame["at"] + pd.Timedelta(days=14)).dt.date,
        line=frame.groupby("order").cumcount() + 1,
        order_total=net.groupby(order).transform("sum").round(2),
    )


def headed(frame, names):
    """`names` reads `column=Heading, ...`."""
    return named(frame, **dict(pair.split("=") for pair in names.split(", ")))


def states(frame, usual, *rare):
    return np.select([frame["lot"] < 0.05 * (j + 1) for j in range(len(rare))], rare, usual)


def sales(quantity, time, *groups, **data):
    return demand(quantity, time, groups, gaps="zero", **data)


@export
def items_with_sizes_and_refunds(random):
    frame = orders(random).assign(state=lambda f: states(f, "Payment", "Refund"), count=lambda f: f["qty"])
    frame.loc[frame["state"] == "Refund", ["qty", "gross", "net", "tax"]] *= -1
    frame["sku"] = frame["sku"].where(frame["kind"] == "Food")
    names = "day=Date, kind=Category, item=Item, qty=Qty, size=Price Point Name, sku=SKU, gross=Gross Sales, "
    names += "rebate=Discounts, net=Net Sales, tax=Tax, order=Transaction ID, clerk=Device Name, "
    names += "state=Event Type, shop=Location, who=Customer Name, count=Count"
    return headed(frame, names), sales("Qty", "Date", "Item", "Price Point Name", "Location", min=0)


@export
def order_fields_on_the_first_line(random):
    frame = orders(random).assign(state=lambda f: states(f, "paid", "voided"), paid=lambda f: f["at"])
    frame.loc[frame["line"] > 1, ["state", "paid", "order_total", "city"]] = None
    names = "order=Name, who=Email, state=Financial Status, paid=Paid at, order_total=Total, at=Created at, "
    names += "qty=Lineitem quantity, full=Lineitem name, price=Lineitem price, sku=Lineitem sku, "
    names += "city=Billing City, kind=Vendor, off=Lineitem discount"
    right = sales("Lineitem quantity", "Created at", "Lineitem sku", where="`Financial Status` != 'voided'")
    return headed(frame, names), right | {"fill_down": ["Financial Status"]}


@export
def numbered_lines_and_failed_orders(random):
    frame = orders(random).assign(state=lambda f: states(f, "wc-completed", "wc-failed"))
    names = "order=Order Number, state=Order Status, at=Order Date, city=City (Billing), line=Item #, "
    names += "order_total=Order Total Amount, full=Item Name, qty=Quantity (- Refund), price=Item Cost"
    right = sales("Quantity (- Refund)", "Order Date", "Item Name", where="`Order Status` != 'wc-failed'")
    return headed(frame, names), right


@export
def receipts_with_a_heading_row(random):
    frame = orders(random).assign(state="Sale Line")
    heads = frame.groupby("order", as_index=False).agg({"at": "first", "qty": "sum", "net": "sum"})
    frame = pd.concat([frame, heads.assign(state="Sale")]).sort_values("order", kind="stable")
    names = (
        "at=Date, order=Receipt Number, state=Line Type, qty=Quantity, net=Subtotal, full=Details, sku=Sku"
    )
    return headed(frame, names), sales("Quantity", "Date", "Sku", where="`Line Type` != 'Sale'")


@export
def technical_field_names(random):
    frame = orders(random).assign(line=lambda f: 10 * f["line"], unit="ST", org=1000)
    frame["day"] = frame["at"].dt.strftime("%Y%m%d")
    names = "order=VBELN, line=POSNR, day=FKDAT, org=VKORG, customer=KUNAG, code=MATWA, kind=MATKL, "
    names += "qty=FKIMG, unit=VRKME, net=NETWR, tax=MWSBP"
    return headed(frame, names), sales("FKIMG", "FKDAT", "MATWA")


@export
def lines_under_their_order(random):
    frame = orders(random).assign(
        state=lambda f: states(f, "Sales Order", "Quotation"), sent=lambda f: f["qty"]
    )
    frame.loc[frame["line"] > 1, ["order", "at", "who", "state"]] = None
    names = "order=Order Reference, at=Order Date, who=Customer, state=Status, full=Order Lines/Product, "
    names += "qty=Order Lines/Quantity, sent=Order Lines/Delivery Quantity, price=Order Lines/Unit Price"
    right = sales("Order Lines/Quantity", "Order Date", "Order Lines/Product", where="Status != 'Quotation'")
    return headed(frame, names), right | {"fill_down": ["Order Date", "Status"]}


@export
def invoice_lines_of_a_ledger(random):
    frame = orders(random).assign(state=lambda f: states(f, "Paid", "Draft"), account=200)
    frame["type"] = np.where(frame["lot"] > 0.96, "Sales credit note", "Sales invoice")
    names = "who=ContactName, city=POCity, order=InvoiceNumber, later=DueDate, day=InvoiceDate, "
    names += "order_total=Total, sku=InventoryItemCode, full=Description, qty=Quantity, price=UnitAmount, "
    names += "off=Discount, net=LineAmount, account=AccountCode, type=Type, state=Status"
    where = "Type != 'Sales credit note' and Status != 'Draft'"
    return headed(frame, names), sales("Quantity", "InvoiceDate", "InventoryItemCode", where=where)


@export
def a_quantity_named_like_a_document(random):
    names = (
        "day=Posting Date, order=Document No., customer=Sell-to Customer No., code=No., full=Description, "
    )
    names += "shop=Location Code, qty=Qty Invoiced, price=Unit Price, net=Amount"
    return headed(orders(random), names), sales("Qty Invoiced", "Posting Date", "No.", "Location Code")


@export
def finnish_lines_in_whole_money(random):
    frame = orders(random).assign(price=lambda f: (100 * f["price"]).round().astype(int))
    frame["gross"] = frame["qty"] * frame["price"]
    names = "day=Pvm, who=Asiakas, clerk=Myyjä, full=Tuote, price=Hinta, qty=Määrä, gross=Yhteensä"
    return headed(frame, names), sales("Määrä", "Pvm", "Tuote")


@export
def lines_without_prices_or_known_names(random):
    frame = headed(orders(random), "at=Päivä, who=Asiakas, full=Tuote, qty=Määrä")
    return frame, sales("Määrä", "Päivä", "Tuote")


@export
def weeks_split_at_new_year(random):
    days = panel(random, 500, item=["a", "b"])
    keys = [days["date"].dt.year.rename("Year"), days["date"].dt.strftime("%U").astype(int).rename("Week")]
    frame = days.groupby([*keys, "item"])["units"].sum().reset_index()
    return frame, demand("units", groups=["item"], period="week", date_parts={"year": "Year", "week": "Week"})


@export
def goods_in_and_out(random):
    frame = panel(random, 60, item=["a", "b"]).assign(got=lambda f: 200 * f["promo"])
    frame["left"] = random.integers(10, 300, 120)
    return headed(frame, "date=date, item=Item, got=In, units=Out, left=Balance"), demand(
        "Out", groups=["Item"]
    )


@export
def few_lines_a_day(random):
    names = "day=Date, order=Ref, clerk=Rep, city=City, who=Customer, full=Goods, qty=Amount, net=Net"
    return headed(orders(random, 260, 200), names), sales("Amount", "Date", "Goods")


@export
def refunds_told_by_their_total(random):
    frame = orders(random)
    frame.loc[frame["lot"] < 0.05, "gross"] *= -1
    right = sales("Antal", "Datum", "Vara", where="Belopp >= 0")
    return headed(frame, "at=Datum, full=Vara, qty=Antal, price=Pris, gross=Belopp"), right


@export
def customers_with_a_birthday(random):
    frame = orders(random, days=30)
    frame["since"] = pd.Timestamp("2019-01-01") + pd.to_timedelta(29 * (frame["customer"] - 20_000), "D")
    names = "customer=Customer, since=Joined, day=Sold on, sku=SKU, qty=Qty"
    return headed(frame, names), sales("Qty", "Sold on", "SKU")


@export
def a_date_on_each_days_first_row(random):
    frame = named(panel(random, 60, p=["rye", "spelt", "bun"]), date="Date", p="Bread", units="Sold")
    frame["Date"] = frame["Date"].mask(frame["Date"].duplicated())
    return frame, demand("Sold", "Date", ["Bread"], fill_down=["Date"])


@export
def items_named_like_other_things(random):
    names = ["Plasters", "Sun cream", "Eggs (pcs)", "Open sandwich", "Day ticket book", "Milk", "Brand X"]
    frame = panel(random)[["date"]].assign(**{name: panel(random)["units"] for name in names})
    return frame, demand(",".join(names))


@export
def sales_and_stock_in_rows(random):
    frame = panel(random, 30, "MS", Item=["pump", "hose"], Measure=["Sales", "Stock"])
    right = demand(
        "demand", groups=["Item", "Measure"], period="month", across="dates", where="Measure != 'Stock'"
    )
    return sheet(frame, ["Item", "Measure"], "%b %Y"), right


@export
def daily_report_with_money(random):
    frame = panel(random, 70, p=["Mug", "Cap", "Tee"]).assign(
        gross=lambda f: (f["units"] * f["price"]).round(2)
    )
    frame["off"] = -(frame["gross"] * random.uniform(0, 0.1, len(frame))).round(2)
    frame = frame.assign(net=frame["gross"] + frame["off"], orders=random.binomial(frame["units"], 0.8))
    names = "date=Day, p=Product title, orders=Orders, units=Net items sold, "
    names += "gross=Gross sales, off=Discounts, net=Net sales"
    return headed(frame, names), demand("Net items sold", "Day", ["Product title"])


@export
def cases_now_and_then(random):
    frame = panel(random, level=0.6, item=["gin", "rum"]).query("units > 0")
    return frame[["date", "item"]].assign(qty=24 * frame["units"]), sales("qty", "date", "item")


@export
def dozens_with_many_days_lost(random):
    frame = panel(random, level=60, item=["rye", "bun"])[["date", "item", "units"]]
    return frame[random.random(240) > 0.3], demand("units", groups=["item"])


@export
def busy_till_with_days_lost(random):
    frame = orders(random, 9000, 30).query("kind == 'Drinks' and at.dt.day not in (12, 20)")
    return headed(frame, "at=Time, sku=SKU, qty=Qty"), demand("Qty", "Time", ["SKU"])


@export
def cancelled_only_by_a_date(random):
    frame = orders(random).assign(off=lambda f: f["later"].where(f["lot"] < 0.1))
    right = sales("Qty", "Created at", "SKU", where="`Cancelled at` = ''")
    return headed(frame, "order=Name, at=Created at, off=Cancelled at, sku=SKU, qty=Qty"), right


@export
def cancelled_with_a_foreign_yes(random):
    frame = orders(random).assign(off=lambda f: states(f, "N", "S"))
    right = sales("Qtde", "Data", "Produto", where="Cancelado != 'S'")
    return headed(frame, "at=Data, full=Produto, qty=Qtde, price=Preço, gross=Total, off=Cancelado"), right


@export
def returns_under_an_unknown_heading(random):
    frame = orders(random).assign(what=lambda f: states(f, "Продажа", "Возврат"))
    right = sales("Количество", "Дата", "Товар", where="Операция != 'Возврат'")
    return headed(frame, "at=Дата, what=Операция, full=Товар, qty=Количество"), right


@export
def quantities_ordered_and_cancelled(random):
    frame = orders(random).assign(off=lambda f: f["qty"] * (f["lot"] < 0.2))
    names = "at=created_at, sku=sku, qty=qty_ordered, off=qty_canceled, price=price, gross=row_total"
    return headed(frame, names), sales("qty_ordered", "created_at", "sku", where="qty_canceled = 0")


@export
def units_with_a_refunded_flag(random):
    frame = orders(random).assign(off=lambda f: f["lot"] < 0.1)
    right = sales("count", "Date", "Item", count_rows=True, where="Refunded = 0")
    return headed(frame, "at=Date, full=Item, price=Revenue, off=Refunded"), right


def in_cases(random, single, case):
    """Order lines, of which a fifth are in cases of 12."""
    frame = orders(random).assign(unit=lambda f: np.where(f["lot"] < 0.2, case, single))
    frame["price"] = (frame["price"] * np.where(frame["lot"] < 0.2, 12, 1)).round(2)
    return frame.assign(gross=(frame["qty"] * frame["price"]).round(2))


@export
def cases_told_by_their_price(random):
    names = "at=Date, full=Product, qty=Qty, unit=Yks, price=Price, gross=Total"
    return headed(in_cases(random, "kpl", "ltk"), names), sales("Qty", "Date", "Product", "Yks")


@export
def cases_told_by_their_words(random):
    names = "at=Date, full=Product, qty=Qty, unit=Packed"
    return headed(in_cases(random, "Each", "Case"), names), sales("Qty", "Date", "Product", "Packed")


@export
def items_as_headings_above_their_lines(random):
    blocks = []
    for item, own in orders(random).groupby("full"):
        own = headed(own, "day=Date, who=Customer, qty=Qty, price=Price, gross=Amount")
        total = {"Report": [f"Total for {item}"], "Qty": [own["Qty"].sum()]}
        blocks += [pd.DataFrame({"Report": [item]}), own, pd.DataFrame(total)]
    return pd.concat(blocks), sales("Qty", "Date", "Report", fill_down=["Report"])


@export
def year_and_month_told_by_their_values(random):
    frame = panel(random, 40, "MS", item=["a", "b"])
    frame = frame.assign(Vuosi=frame["date"].dt.year, Kk=frame["date"].dt.month_name())
    right = demand("units", groups=["item"], period="month", date_parts={"year": "Vuosi", "month": "Kk"})
    return frame[["Vuosi", "Kk", "item", "units"]], right


@export
def months_with_short_years(random):
    frame = panel(random, 40, "MS", item=["a", "b"]).assign(Month=lambda f: f["date"].dt.strftime("%b-%y"))
    return frame[["Month", "item", "units"]], demand("units", "Month", ["item"], period="month")


def with_few_later_lines(random):
    """Most orders have one line, and the others' later lines lack the order's own cells."""
    frame = orders(random).assign(state="Sales Order")
    frame = frame[(frame["line"] == 1) | (frame["lot"] < 0.15)].copy()
    frame.loc[frame["line"] > 1, ["order", "at", "state"]] = None
    return frame


@export
def few_lines_under_their_order(random):
    names = "order=Order Reference, at=Order Date, full=Product, qty=Quantity, state=Status"
    right = sales("Quantity", "Order Date", "Product", fill_down=["Order Date", "Status"])
    return headed(with_few_later_lines(random), names), right


@export
def credit_notes_without_a_minus_sign(random):
    frame = orders(random).assign(state=lambda f: states(f, "Fattura", "Nota di credito"))
    right = sales("Quantità", "Data", "Articolo", where="`Tipo doc.` != 'Nota di credito'")
    return headed(frame, "state=Tipo doc., day=Data, full=Articolo, qty=Quantità"), right


@export
def a_flag_of_cancelled_lines_in_japanese(random):
    frame = orders(random).assign(state=lambda f: states(f, 0, 1))
    right = sales("数量", "取引日時", "商品名", where="取消区分 = 0")
    return headed(frame, "at=取引日時, full=商品名, qty=数量, state=取消区分"), right


@export
def sold_and_left_in_turkish(random):
    frame = panel(random, 60, item=["Ayran", "Simit", "Börek"])
    made = frame.groupby("item")["units"].transform("quantile", 0.9).round().astype(int)
    frame = frame.assign(units=np.minimum(frame["units"], made), left=(made - frame["units"]).clip(0))
    right = demand("Satılan", "Tarih", ["Ürün"], sold_out="Kalan = 0")
    return headed(frame, "date=Tarih, item=Ürün, units=Satılan, left=Kalan"), right


def write(name, seed, path):
    """Seeds take turns: the rows as made, newest first, shuffled. Returns what `init` should find."""
    random = np.random.default_rng([seed, len(name)])
    frame, right = MAKERS[name](random)
    if right["time"] and "fill_down" not in right:
        frame = [frame, frame[::-1], frame.sample(frac=1, random_state=seed)][seed % 3]
    frame.to_csv(path, index=False, **({"sep": ";", "decimal": ","} if seed % 2 else {}))
    return right


def faults(name, seed, path, settings=()):
    """What `init` gets wrong about a table, if anything."""
    right, runner = write(name, seed, path), Runner()
    try:
        spec = init(path, settings, None, [], runner).spec()
    except InputError as error:
        return str(error)
    return mistakes(spec, right) or [each for each in runner.warnings if "will not run" in each]
